import numpy as np
from scipy import ndimage

from coverindex.features.spectrum import filter_bank, log_spectrum


def test_the_spectrum_and_the_levels_equal_the_plain_reference():
    samples = np.random.default_rng(0).normal(0.5, 0.1, 20 * 4096 + 700).astype(np.float32)
    spectrum, levels = log_spectrum(np.array_split(samples, 7))
    padded = np.pad(samples.astype(float), 1536)
    windows = [padded[1024 * n :][:4096] * np.hanning(4096) for n in range(80)]
    compressed = np.sqrt(np.abs(np.fft.rfft(windows)) @ filter_bank().toarray().T)
    peaks = np.maximum(0, compressed - ndimage.uniform_filter1d(compressed, 19))
    np.testing.assert_allclose(spectrum, peaks.reshape(20, 4, -1).mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(levels, samples[:-700].reshape(20, -1).std(axis=1), rtol=1e-4)
