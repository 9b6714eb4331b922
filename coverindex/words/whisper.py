"""Runs Whisper on one window of audio. Samples are mono float32 at 16 kHz; times are seconds."""

import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coverindex.errors import InputError, UsageError
from coverindex.sources.files import refusing
from coverindex.words.models import DEFAULT_MODEL, Report, model_folder, model_name, require

SAMPLE_RATE = 16_000
_FRAMES, _HOP, _FFT = 3000, 160, 400  # What the model was trained on: 30 s.
_MAX_TOKENS = 140
_TIMESTAMP = re.compile(r"<\|(\d+\.\d+)\|>")
# A token spells bytes: printable ones as themselves, the others as the characters from 256 on.
_UNPRINTABLE = dict(enumerate([*range(33), *range(127, 161), 173], 256))


class Decoding(NamedTuple):
    """What the model wrote for a window."""

    lines: list[tuple[float, float, str]]  # Start and end within the window, and text.
    log_probability: float  # The mean over the tokens.


class Window(NamedTuple):
    """An encoded window. Decoding it costs up to as much again, by the number of its words."""

    languages: dict[str, float]  # The likeliest five, by Whisper's codes such as `fr`.
    decode: Callable[[str], Decoding]  # Takes a language.


class Whisper:
    """A loaded model. `device` is `cpu`, `cuda`, `cuda:N` or `auto`."""

    def __init__(
        self,
        model: str | Path = DEFAULT_MODEL,
        *,
        device: str = "cpu",
        threads: int = 1,
        report: Report | None = None,
    ) -> None:
        self._engine = require("ctranslate2")
        kind, _, number = device.partition(":")
        if device not in ("cpu", "cuda", "auto") and not (kind == "cuda" and number.isdecimal()):
            raise UsageError(f"the device must be cpu, cuda, cuda:N or auto, not {device!r}")
        if kind == "cuda" and int(number or 0) >= self._engine.get_cuda_device_count():
            raise UsageError(f"the device {device} was asked for, but no such GPU was found")
        self.name, folder = model_name(model), model_folder(model, report)
        with refusing(folder, "is not a Whisper model that can be loaded"):
            self._model = self._engine.models.Whisper(
                str(folder),
                kind,
                device_index=int(number or 0),
                compute_type="auto",
                intra_threads=threads,
            )
        if not self._model.is_multilingual:
            raise InputError(self.name, "knows only English; choose a multilingual model")

    def window(self, samples: NDArray[np.float32], speed: float = 1.0) -> Window:
        """Encode up to `30 * speed` seconds, which the model hears `speed` times as fast."""
        features = log_mel(samples, self._model.n_mels, round(_HOP * speed))
        with refusing(self.name, "the model failed"):
            encoded = self._model.encode(self._engine.StorageView.from_array(features[None]))
            ranked = self._model.detect_language(encoded)[0]
        languages = {token[2:-2]: probability for token, probability in ranked[:5]}
        return Window(languages, partial(self._decode, encoded, speed))

    def _decode(self, encoded: Any, speed: float, language: str) -> Decoding:
        """Decode greedily, with timestamps, and without the tokens for brackets and notes."""
        with refusing(self.name, "the model failed"):
            (result,) = self._model.generate(
                encoded,
                [["<|startoftranscript|>", f"<|{language}|>", "<|transcribe|>"]],
                beam_size=1,
                no_repeat_ngram_size=6,
                max_length=2 * _MAX_TOKENS,  # CTranslate2 keeps half of it for a prompt.
                return_scores=True,
            )
        parts = _TIMESTAMP.split("".join(["<|0.00|>", *result.sequences[0], "<|30.00|>"]))
        times = [float(time) * speed for time in parts[1::2]]
        lines = [
            (start, end, text)
            for start, end, tokens in zip(times, times[1:], parts[2::2], strict=False)
            if (text := _text_of(tokens))
        ]
        return Decoding(lines, result.scores[0])


def _text_of(tokens: str) -> str:
    spelled = re.sub(r"<\|\w+\|>", "", tokens).translate(_UNPRINTABLE)
    return " ".join(spelled.encode("latin-1", "ignore").decode("utf-8", "ignore").split())


def log_mel(samples: NDArray[np.float32], bands: int, hop: int = _HOP) -> NDArray[np.float32]:
    """Whisper's input, `(bands, 3000)`. Audio that is too short is followed by silence."""
    samples = samples[: _FRAMES * hop]
    padded = np.pad(samples, (_FFT // 2, _FRAMES * hop - len(samples) + _FFT // 2))
    frames = np.lib.stride_tricks.sliding_window_view(padded, _FFT)[::hop][:_FRAMES]
    power = np.abs(np.fft.rfft(frames * np.hanning(_FFT + 1)[:-1].astype(np.float32))) ** 2
    level = np.log10(np.maximum(_mel_filters(bands) @ power.T, 1e-10))
    return np.ascontiguousarray((np.maximum(level, level.max() - 8) + 4) / 4, np.float32)


@cache
def _mel_filters(bands: int) -> NDArray[np.float32]:
    from librosa.filters import mel  # Slow to import.

    return mel(sr=SAMPLE_RATE, n_fft=_FFT, n_mels=bands)
