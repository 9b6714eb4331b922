"""A recording's chroma, melody and chords, after the cleaning that a method asks for."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from coverindex.errors import UsageError
from coverindex.features.analysis import CHORDS, MELODY, POWER_CHORDS
from coverindex.features.chords import estimate_chords
from coverindex.features.chroma import BASS, full_range
from coverindex.features.frames import Floats, scale_to_peak
from coverindex.methods.front_ends.chromagram import chroma_front_end
from coverindex.methods.front_ends.kinds import FrontEnd, NamedArrays
from coverindex.methods.recipes import Option, OptionValues
from coverindex.scoring.transposition import global_chroma, ranked_transpositions

Symbols = NDArray[np.intp]

CHROMA_OPTIONS = {
    "chroma": Option(
        "coverindex",
        "The engine's chroma, or librosa's constant-Q chroma or CENS, which need audio.",
        ("coverindex", "cqt", "cens"),
    ),
    "window": Option(
        0.0, "Seconds a window; 0 is the engine's frames. Others need audio.", limits=(0, 2)
    ),
    "hop": Option(1.0, "The step between windows, as a share of one.", limits=(0.1, 1)),
    "beats": Option(
        0, "Average over beats, preferring this many a minute; needs audio.", limits=(0, 600)
    ),
    "tuning": Option(True, "Correct the tuning; off needs audio."),
    "chroma-filter": Option(1, "Frames in a median filter over the chroma."),
    "cens": Option(0, "Use CENS, smoothed over this many frames.", limits=(0, 1000)),
}
_MIN_WINDOW = 0.02
_CENS_STEPS = (0.05, 0.1, 0.2, 0.4)
# Krumhansl and Kessler's ratings of the twelve tones in a major and in a minor key.
_MAJOR = (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88)
_MINOR = (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17)


def front_end_for(settings: OptionValues, pitches: bool = False) -> FrontEnd:
    """The front end that `settings` need. `pitches` asks for melodies with their octaves."""
    window, hop = settings["window"], settings["hop"]
    if 0 < window < _MIN_WINDOW:
        raise UsageError(f"window is 0, or at least {_MIN_WINDOW} s")
    if hop != 1 and not window:
        raise UsageError("hop needs a window")
    if 0 < settings["beats"] < 40:
        raise UsageError("beats is 0, or a rate of at least 40 a minute, such as 120")
    if (kind := settings["chroma"]) != "coverindex":
        if window or pitches:
            raise UsageError(f"chroma={kind} has no window to set, and no melody with octaves")
        return FrontEnd("librosa", (kind, settings["tuning"], settings["beats"]))
    return chroma_front_end(window, hop, settings["tuning"], settings["beats"], pitches)


def cens(chroma: Floats, frames: int) -> Floats:
    """Shares of each frame in four steps, smoothed by a Hann window, not downsampled (5.2.2)."""
    shares = chroma / np.maximum(chroma.sum(axis=1, keepdims=True), 1e-12)
    steps = np.searchsorted(_CENS_STEPS, shares, side="right").astype(np.float32)
    return scale_to_peak(ndimage.convolve1d(steps, np.hanning(frames + 2)[1:-1], axis=0))


def estimate_key(profile: NDArray[np.float64]) -> int:
    """The major tonic, or a minor key's relative one. The thesis names no templates."""
    templates = np.array(
        [np.roll(shape, tonic) for shape in (_MAJOR, np.roll(_MINOR, -3)) for tonic in range(12)]
    )
    templates -= templates.mean(axis=1, keepdims=True)
    return int((templates @ profile / np.linalg.norm(templates, axis=1)).argmax() % 12)


class CleanedFrames:
    """A recording after cleaning. `chroma` is `(frames, 12)`, each frame with a maximum of 1."""

    def __init__(self, arrays: NamedArrays, settings: OptionValues) -> None:
        self.chroma = full_range(arrays["chroma"])
        self.bass_chroma = arrays["chroma"][BASS]
        self._chords: dict[int, Symbols] = {}
        if settings["chroma-filter"] > 1:
            size = (settings["chroma-filter"], 1)
            self.chroma = scale_to_peak(ndimage.median_filter(self.chroma, size, mode="nearest"))
        if settings["cens"]:
            self.chroma = cens(self.chroma, settings["cens"])
        if "sequences" in arrays:
            stored = arrays["sequences"].astype(np.intp)
            self.melody, self.bass = stored[MELODY:]
            if settings["chroma-filter"] == 1 and not settings["cens"]:
                self._chords = {24: stored[CHORDS], 12: stored[POWER_CHORDS]}
        else:
            self.melody, self.bass = arrays["pitches"].astype(np.intp)
        self.profile = global_chroma(self.chroma)

    def chords(self, states: int = 24) -> Symbols:
        if states not in self._chords:
            self._chords[states] = estimate_chords(self.chroma, states).astype(np.intp)
        return self._chords[states]

    def shifts_to(self, query: "CleanedFrames") -> list[int]:
        """Semitones that move this recording up to the query's key, likeliest first (OTI)."""
        return ranked_transpositions(self.profile, query.profile)
