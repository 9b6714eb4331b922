"""Real speech goes through the smallest model; the choice of windows is tested on a script."""

import http.server
import json
import os
import shutil
import subprocess
import sys
import threading

import librosa
import numpy as np
import pytest
import soundfile
import soxr

from coverindex.errors import CancelledError, CoverIndexError, InputError, UsageError
from coverindex.sources.excerpts import Excerpt
from coverindex.words import models
from coverindex.words.terms import split_words
from coverindex.words.transcriber import TranscriptionOptions, transcribe, transcribe_file
from coverindex.words.transcript import Line, Transcript
from coverindex.words.whisper import SAMPLE_RATE, Decoding, Whisper, Window, log_mel
from tests.music import run_command
from tests.words.texts import ENGINE, LANTERN


@pytest.fixture(scope="module")
def tiny():
    try:
        models.require("ctranslate2")
        models.model_folder("tiny")
    except CoverIndexError as error:
        if "words extra" not in str(error) and "cannot be downloaded" not in str(error):
            raise
        pytest.skip(str(error))
    return Whisper("tiny")


def spoken(path, text, language, words_a_minute):
    if not shutil.which("espeak-ng"):
        pytest.skip("espeak-ng is not installed")
    command = ["espeak-ng", "-v", language, "-s", str(words_a_minute), "-w", path, text]
    subprocess.run(command, check=True)
    speech, rate = soundfile.read(path, dtype="float32")
    return soxr.resample(speech, rate, SAMPLE_RATE)


def test_a_part_of_a_file_is_heard_with_its_times(tiny, tmp_path):
    path = tmp_path / "said.wav"
    said = "My brother keeps a yellow horse in the kitchen. Every morning we paint the river green."
    speech = spoken(path, said, "en", 100)
    soundfile.write(path, np.r_[np.zeros(50 * SAMPLE_RATE), speech], SAMPLE_RATE)
    heard = transcribe_file(tiny, path, Excerpt(50, None))
    assert (heard.language, heard.model) == ("en", "openai/whisper-tiny")
    assert len(set(split_words(heard.text)) & set(split_words(said))) >= 9
    assert 50 <= heard.lines[0].start < 52
    assert heard.lines[-1].end == pytest.approx(50 + len(speech) / SAMPLE_RATE, abs=1.5)


def test_another_language_is_written_down_and_not_translated(tiny, tmp_path):
    said = "Mi hermano tiene un caballo amarillo en la cocina. Cada mañana pintamos el río."
    window = tiny.window(spoken(tmp_path / "said.wav", said, "es", 140))
    heard = " ".join(text for *_, text in window.decode("es").lines)
    assert window.languages["es"] > window.languages.get("en", 0)
    assert len(set(split_words(heard)) & set(split_words(said))) >= 7


def test_chords_are_an_instrumental(tiny):
    time = np.arange(20 * SAMPLE_RATE) / SAMPLE_RATE
    chord = sum(np.sin(2 * np.pi * pitch * time) for pitch in (220, 277, 330)) * (1 - time % 1) / 4
    assert transcribe(tiny, [chord.astype(np.float32)]) == Transcript(model=tiny.name)


def test_the_model_s_input_is_librosa_s_mel_spectrogram():
    noise = np.random.default_rng(0).normal(0, 0.1, 30 * SAMPLE_RATE).astype(np.float32)
    power = librosa.feature.melspectrogram(y=noise, sr=16000, n_fft=400, hop_length=160, n_mels=80)
    assert np.allclose(log_mel(noise, 80), (np.log10(power[:, :3000]) + 4) / 4, atol=1e-3)


def test_a_fetched_model_needs_no_hub_and_its_folder_can_be_named(tiny, monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    folder = models.model_folder("openai/whisper-tiny")
    assert Whisper(str(folder)).name == folder.name


def test_a_hub_that_refuses_is_one_error_and_leaves_nothing(tmp_path):
    pytest.importorskip("huggingface_hub")

    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(404)

    code = "from coverindex.words.models import *\ntry: model_folder('a/b')\n"
    code += "except CoverIndexError as error: print(error)"
    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        here = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "NO_PROXY": "127.0.0.1"}
        environment = os.environ | here | {"XDG_CACHE_HOME": str(tmp_path)}
        said = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        hub.shutdown()
    assert said.startswith("a/b: the model cannot be downloaded") and said.count("\n") == 1
    assert not list((tmp_path / "coverindex/models").iterdir())


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ctranslate2", None)
    with pytest.raises(CoverIndexError, match=r'pip install "\.\[words\]"'):
        Whisper()


@pytest.mark.parametrize("file", ["other", "model.bin", "model.safetensors"])
def test_a_folder_that_is_no_model_is_refused(tmp_path, monkeypatch, file):
    pytest.importorskip("ctranslate2")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / file).write_bytes(b"\6\0\0\0\2")
    with pytest.raises(InputError, match="mine: is not a"):
        Whisper(tmp_path / "mine")


@pytest.mark.parametrize("device", ["gpu", "cuda:x", "cuda:99"])
def test_a_device_that_is_not_there_is_refused(device):
    pytest.importorskip("ctranslate2")
    with pytest.raises(UsageError, match=device):
        Whisper(device=device)


def test_importing_the_package_loads_no_library_of_the_extra():
    names = "inverted_index", "phrases", "sheets", "similarity", "transcriber"
    code = "".join(f"import coverindex.words.{name}\n" for name in names)
    code += "import sys; print({'ctranslate2', 'huggingface_hub', 'anyascii'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


class Scripted:
    """Answers each window with the next `(text, languages, log probability)`."""

    name = "scripted"

    def __init__(self, *script):
        self.script, self.asked = iter(script), []

    def window(self, samples, speed):
        text, languages, log_probability = next(self.script)

        def decode(language):
            self.asked.append(language)
            return Decoding([(1, 9, line) for line in text.splitlines()], log_probability)

        return Window(languages, decode)


WHOLE = TranscriptionOptions(max_windows=None)


def sound(*levels):
    return [np.full(45 * SAMPLE_RATE, level, np.float32) for level in levels]


def sure(text):
    return text, {"en": 0.9}, -0.5


def test_silence_guesses_loops_and_stock_phrases_are_skipped():
    line = LANTERN.splitlines()[0]
    model = Scripted(
        (ENGINE, {"en": 0.9}, -2),
        sure(f"Thanks for watching!\n{line}"),
        sure("Music"),
        sure("I'm a man, " * 10),
    )
    assert transcribe(model, sound(0, 0, 1, 1, 1, 1), 100, WHOLE).lines == (Line(line, 236, 244),)


def test_a_solo_takes_the_song_s_language_and_a_sure_verse_keeps_its_own():
    languages = {"en": 0.4, "fr": 0.3}, {"fr": 0.95}, {"de": 0.8}
    model = Scripted(*((LANTERN, one, -0.5) for one in languages))
    assert transcribe(model, sound(1, 1, 1)).language == "fr"
    assert model.asked == ["fr", "fr", "de"]


@pytest.mark.parametrize(
    ("texts", "max_windows", "heard"),
    [
        ([LANTERN, ENGINE] * 3, 4, 2),
        (LANTERN.splitlines(), 4, 4),
        (["la la"] * 6, 3, 3),
        ([LANTERN, ENGINE] * 3, None, 6),
    ],
)
def test_it_stops_at_enough_words_or_windows(texts, max_windows, heard):
    model = Scripted(*map(sure, texts))
    transcribe(model, sound(*[1] * 6), options=TranscriptionOptions(max_windows=max_windows))
    assert len(model.asked) == heard


def test_a_language_that_the_model_hears_in_any_music_needs_more_votes():
    model = Scripted((LANTERN, {"haw": 0.6, "es": 0.3}, -0.5))
    assert transcribe(model, sound(1)).language == "es"


@pytest.mark.parametrize(
    ("seconds", "starts"),
    [(5, [1]), (50, [1]), (70, [1, 46]), (160, [1, 46, 91]), (400, [46, 91, 136])],
)
def test_the_introduction_is_heard_only_in_a_short_song(seconds, starts):
    model = Scripted(*map(sure, LANTERN.splitlines()))
    heard = transcribe(model, [np.ones(seconds * SAMPLE_RATE, np.float32)])
    assert [line.start for line in heard.lines] == starts


@pytest.mark.parametrize(("seconds", "heard"), [(100, 2), (230, 2), (250, 3)])
def test_only_a_long_file_gets_a_third_window(tmp_path, seconds, heard):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(seconds * 8000)) / 2, 8000)
    model = Scripted(*map(sure, LANTERN.splitlines()))
    assert len(transcribe_file(model, tmp_path / "a.wav").lines) == heard


def test_it_can_be_cancelled():
    with pytest.raises(CancelledError):
        transcribe(Scripted(), sound(1), cancelled=lambda: True)


def test_the_commands_store_and_use_what_is_said(tiny, tmp_path):
    said = "My brother keeps a yellow horse in the kitchen. Every morning we paint the river green."
    said += " Then we carry seven apples to the station, and sell them to a doctor from the north."
    for name, pace in ("one", 100), ("two", 110):
        spoken(tmp_path / f"{name}.wav", said, "en", pace)

    def run(*arguments):
        done = run_command(*arguments, "--model", "tiny", "--json", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    assert run("add", "index", "one.wav", "--words")["transcribed"] == 1
    assert run("transcribe", "index")["had_words"] == 1
    [match] = run("query", "index", "two.wav", "--words")["matches"]
    assert match["same_work"]
    assert match["words"]["shared"]
    (tmp_path / "list.csv").write_text("path,work\none.wav,a\ntwo.wav,a\n")
    run("evaluate", "list.csv", "--words", "--no-cache", "--workers", 1, "--matrices", "out")
    [matrix] = (tmp_path / "out").glob("*.npz")
    assert np.load(matrix)["distances"][0, 1] == pytest.approx(match["distance"], rel=0.01)
