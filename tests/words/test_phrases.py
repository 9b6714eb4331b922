import pytest

from coverindex.results import SharedPhrase
from coverindex.words.phrases import shared_phrases, shared_span
from coverindex.words.transcript import Line, Transcript
from tests.words.texts import ENGINE, LANTERN, timed


def test_a_phrase_has_the_query_s_spelling_and_the_times_of_both():
    query = timed("Hmm, hmm, SEVEN hérons, by the marmalade sky sky sky", start=100, seconds=10)
    # The third line has eight words in five seconds.
    assert shared_phrases(query, timed(LANTERN)) == [
        SharedPhrase("SEVEN hérons, by the marmalade", 102, 107, 11.2, 14.4)
    ]


def test_a_phrase_crosses_lines_and_a_sheet_has_no_times():
    (phrase,) = shared_phrases(
        timed("a rusty ferry\nrail my cousin"), Transcript.from_text(LANTERN)
    )
    assert phrase == SharedPhrase("a rusty ferry rail my cousin", 0, 10, None, None)


def test_a_chorus_is_given_once_and_the_rarest_phrase_first():
    query = timed("will carry me past\nhum\n" + "the walrus keeps the ledger\nhum\n" * 3)
    phrases = shared_phrases(query, timed(f"{LANTERN}\n{LANTERN}"))
    assert [(one.text, one.query_start) for one in phrases] == [
        ("the walrus keeps the ledger", 10),
        ("will carry me past", 0),
    ]
    assert phrases[0].reference_start == 25
    assert shared_phrases(query, timed(LANTERN), limit=1) == phrases[:1]


@pytest.mark.parametrize(
    ("query", "reference"),
    [(LANTERN, ENGINE), ("", LANTERN), (LANTERN, ""), ("and I know you", "and I know you")],
)
def test_unrelated_empty_and_everyday_texts_share_none(query, reference):
    assert shared_phrases(timed(query), timed(reference)) == []


def test_the_shared_span_leaves_out_a_stray_line_and_another_song():
    other, own = timed(ENGINE), timed(LANTERN, 100)
    stray = Line(" ".join(LANTERN.split()[:2]), 60, 63)
    heard = Transcript((*other.lines, stray, *own.lines))
    assert shared_span(heard, Transcript.from_text(LANTERN)) == (100, own.lines[-1].end)
    assert shared_span(Transcript.from_text(LANTERN), heard) is None
