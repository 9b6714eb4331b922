import mido
import pytest

from coverindex.errors import CoverIndexWarning, InputError
from coverindex.words.sheets import parse_lyrics, read_lyrics
from coverindex.words.transcript import Line, Transcript
from tests.words.texts import LANTERN, timed

FRENCH = "Le héron a volé ma théière\nÇa déborde près de la rivière"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \n\n"])
def test_a_sheet_is_read_however_it_was_saved(tmp_path, encoding, end):
    (tmp_path / "a.txt").write_bytes(FRENCH.replace("\n", end).encode(encoding))
    assert read_lyrics(tmp_path / "a.txt") == Transcript.from_text(FRENCH)


def test_another_code_page_is_guessed_with_a_warning_or_given(tmp_path):
    text = "Медный чайник едет на пароме\nОгурец остался в старом доме"
    (tmp_path / "a.txt").write_bytes(text.encode("cp1251"))
    assert read_lyrics(tmp_path / "a.txt", "cp1251").text == text
    with pytest.warns(CoverIndexWarning, match="cp1251"):
        assert read_lyrics(tmp_path / "a.txt").text == text


def test_what_is_not_sung_is_left_out():
    sheet = (
        "Title: Lantern\nWords by: A. Heron\n{key: G}\n[Verse 1]\nG  D/F#  Em7\n"
        "The [G]cop[D]per lantern (x2)\n-----\nCHORUS:\n(Repeat chorus x2)\n"
        "<i>Salt &amp; buttons</i><br>Bridge of marmalade\n© 2020 Nobody"
    )
    assert parse_lyrics(sheet).text == "The copper lantern\nSalt & buttons\nBridge of marmalade"


def test_lrc_gives_times():
    sheet = (
        "[ti:Lantern]\n[offset:+500]\n[00:10.50][01:02.500]Paddle me\n"
        "[00:14,5] <00:14.50>to <00:15.00>Tuesday\n[00:17:50]\n[1:00]Walrus"
    )
    assert parse_lyrics(sheet).lines == (
        Line("Paddle me", 10, 14),
        Line("to Tuesday", 14, 17),
        Line("Walrus", 59.5, 62),
        Line("Paddle me", 62, 72),
    )


def test_a_plain_sheet_with_one_time_keeps_all_its_lines():
    assert parse_lyrics("[00:10] " + LANTERN) == Transcript.from_text(LANTERN)


@pytest.mark.parametrize("data", [b"", b"%PDF-1.4 words", b"{\\rtf1 words}", bytes(range(256))])
def test_other_files_are_refused_by_name(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(InputError, match=r"a\.txt: .*(empty|plain text)"):
        read_lyrics(tmp_path / "a.txt")


@pytest.mark.parametrize(("kind", "mark"), [("text", "/"), ("lyrics", "\r")])
def test_a_karaoke_file_gives_lines_of_whole_words(tmp_path, kind, mark):
    credits = mido.MidiTrack([mido.MetaMessage("text", text="Sequenced by nobody")])
    track = mido.MidiTrack([mido.MetaMessage("text", text="@TLantern")])
    lines = LANTERN.splitlines()[:2]
    for line in lines:
        for number, word in enumerate(line.split()):
            for syllable in (" " if number else mark) + word[:1], word[1:]:
                track.append(mido.MetaMessage(kind, text=syllable, time=480))  # Half a second.
    mido.MidiFile(tracks=[credits, track]).save(tmp_path / "a.kar")
    mido.MidiFile(tracks=[credits]).save(tmp_path / "b.mid")
    first, second = read_lyrics(tmp_path / "a.kar").lines
    assert (first, second.text, second.start) == (Line(lines[0], 0.5, 9.5), lines[1], 9.5)
    assert read_lyrics(tmp_path / "b.mid") == Transcript()


def test_a_transcript_survives_json():
    sung = Transcript((Line('é "x"', 1.234, 2),), "fr", "m")
    assert sung.to_json() == '{"model":"m","language":"fr","lines":[["é \\"x\\"",1.2,2.0]]}'
    for one in sung, Transcript(model="m"), Transcript.from_text(LANTERN):
        assert Transcript.from_json(one.to_json().encode()) == one


@pytest.mark.parametrize(
    "lines", ["3", '["ab"]', "[[1]]", '[["a",2,1]]', '[["a",NaN,1]]', '[["a",1]]', "["]
)
def test_damaged_json_is_refused(lines):
    with pytest.raises(InputError, match="track 7: is not a transcript"):
        Transcript.from_json(f'{{"model":null,"language":null,"lines":{lines}}}', "track 7")


def test_a_part_of_a_transcript():
    assert timed(LANTERN).between(7, 15).text.splitlines() == LANTERN.splitlines()[1:3]
