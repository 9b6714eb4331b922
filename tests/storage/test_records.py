import contextlib
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coverindex import Chroma
from coverindex.features.analysis import Analysis
from coverindex.features.extraction import analyse
from coverindex.features.windows import Features
from coverindex.storage import records
from coverindex.storage.records import DamagedRecordError, TrackRecord
from tests.music import progression, sketch

MODEL = b"model-id"
TEXT = st.text(st.characters(exclude_categories=["Cs"]) | st.just("\udce9"))
DECODERS = {
    "track": records.decode_track,
    "analysis": records.decode_analysis,
    "summary": lambda record: records.decode_summary(record, MODEL),
}


def encoded(kind):
    return {
        "track": records.encode_track(TrackRecord("a", metadata={"work": "007"})),
        "analysis": records.encode_analysis(sketch(0).analysis),
        "summary": records.encode_summary(sketch(0).summary, MODEL),
    }[kind]


def test_an_analysis_has_the_documented_bytes():
    chroma = np.arange(72, dtype=np.uint8).reshape(3, 2, 12)
    sequences = np.arange(8, dtype=np.uint8).reshape(4, 2)
    payload = struct.pack("<Idd", 2, 1.5, 9.0) + bytes(range(72)) + bytes(range(8))
    record = struct.pack("<I", zlib.crc32(payload)) + payload
    assert records.encode_analysis(Analysis(chroma, sequences, 1.5, 9.0)) == record
    decoded = records.decode_analysis(record)
    np.testing.assert_array_equal(decoded.chroma, chroma)
    np.testing.assert_array_equal(decoded.sequences, sequences)
    assert (decoded.start, decoded.duration) == (1.5, 9.0)


def test_the_summary_of_a_song_fits_one_page_of_lmdb():
    song = Features.of(analyse(Chroma(np.vstack([progression(n).chroma for n in range(6)]), 2)))
    assert song.analysis.duration > 300
    assert len(records.encode_summary(song.summary, MODEL)) <= 4096 - 16 - 8 * 5  # Five repeats.


def test_a_summary_comes_back_only_for_its_own_model():
    summary, decoded = sketch(0).summary, DECODERS["summary"](encoded("summary"))
    np.testing.assert_equal(vars(decoded), vars(summary))
    assert records.decode_summary(encoded("summary"), b"another!") is None


@given(TEXT, st.none() | TEXT, st.dictionaries(TEXT, TEXT))
def test_a_track_comes_back(name, path, metadata):
    track = TrackRecord(name, path, "1:2", 3.5, {}, metadata)
    assert records.decode_track(records.encode_track(track)) == track


@pytest.mark.parametrize("kind", DECODERS)
@given(place=st.integers(0, 10**6), bit=st.integers(0, 7))
def test_a_flipped_bit_or_a_cut_is_noticed(kind, place, bit):
    record = bytearray(encoded(kind))
    place %= len(record)
    with pytest.raises(DamagedRecordError):
        DECODERS[kind](bytes(record[:place]))
    record[place] ^= 1 << bit
    with pytest.raises(DamagedRecordError):
        DECODERS[kind](bytes(record))


@pytest.mark.parametrize("kind", DECODERS)
@given(place=st.integers(-40, 110), junk=st.binary(max_size=12), dropped=st.integers(0, 12))
def test_nonsense_with_a_good_checksum_is_refused_or_safe(kind, place, junk, dropped):
    payload = encoded(kind)[4:]
    overwritten = payload[:place] + junk + payload[place:][len(junk) :]
    for altered in overwritten, payload[:place] + junk + payload[place:][dropped:], junk:
        with contextlib.suppress(DamagedRecordError):
            decoded = DECODERS[kind](records.seal(altered))
            if kind == "analysis":
                assert decoded.sequences[0].max() < 24 and decoded.sequences[1:].max() < 12
            elif kind == "summary":
                assert decoded is None or (len(decoded.segments) and max(decoded.keys) < 12)
            else:
                assert isinstance(decoded.public().id, str)
