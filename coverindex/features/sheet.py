"""The features of a lyric sheet, which is a track that has words and no sound.

Every sheet is stored with the same blank analysis, so that whatever moves, merges or checks tracks
needs no second kind of track. Stage one leaves it out, and the scorer gives it no harmony.
"""

import hashlib
from functools import cache

import numpy as np

from coverindex.features.analysis import Analysis
from coverindex.features.summary import Summary, summarise

BLANK = Analysis(np.full((3, 16, 12), 255, np.uint8), np.zeros((4, 16), np.uint8), 0.0, 0.0)
_DIGEST = int.from_bytes(hashlib.sha256(BLANK.chroma.tobytes()).digest()[:4])


def is_sheet(summary: Summary) -> bool:
    return summary.digest == _DIGEST and not summary.has_harmony


@cache
def blank_summary() -> Summary:
    return summarise(BLANK)
