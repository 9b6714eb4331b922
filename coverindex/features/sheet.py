"""The analysis of a lyric sheet, which is a track that has words and no sound.

It is blank, so that whatever moves, merges or checks tracks needs no second kind of track. Only its
last frame comes from the text, which gives it a digest of its own for decisions. All sheets have
the summary of `BLANK`: stage one leaves that out, and the scorer gives it no harmony.
"""

import hashlib

import numpy as np

from coverindex.features.analysis import Analysis

BLANK = Analysis(np.full((3, 16, 12), 255, np.uint8), np.zeros((4, 16), np.uint8), 0.0, 0.0)
BLANK_DIGEST = BLANK.digest


def sheet_analysis(text: str) -> Analysis:
    chroma = BLANK.chroma.copy()
    chroma[0, -1] = list(hashlib.sha256(text.encode("utf-8", "surrogatepass")).digest()[:12])
    return Analysis(chroma, BLANK.sequences, 0.0, 0.0)


def is_blank(analysis: Analysis) -> bool:
    return not analysis.duration and np.array_equal(analysis.chroma[1:], BLANK.chroma[1:])
