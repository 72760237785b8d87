import numpy as np
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose
from scipy.signal import ShortTimeFFT

from mne_fcncp.artifacts import spectrogram
from mne_fcncp.artifacts.recordings import find_spans

FREQS = np.array([2.0, 7.0, 50.0])


def transform(raw, kind, monkeypatch):
    """Return the frames away from the ends, computed in several blocks."""
    monkeypatch.setattr(spectrogram, "CHUNK", 3000)
    frames = spectrogram.Spectrogram(raw, np.arange(3), find_spans(raw), FREQS, kind)
    chosen = np.arange(20, 200, 3)
    blocks = [block for _, block in frames.blocks(chosen)]
    assert len(blocks) > 2
    return frames, frames.samples[chosen], np.concatenate(blocks, axis=2)


def test_wavelet_blocks_match_mne(case, monkeypatch):
    frames, samples, found = transform(case.raw, "wavelet", monkeypatch)
    data = case.raw.get_data()[None, :3]
    expected = tfr_array_morlet(data, 160, FREQS, frames.n_cycles, zero_mean=True)
    assert_allclose(found, expected[0][:, :, samples], atol=1e-7)


def test_fourier_blocks_match_scipy(case, monkeypatch):
    frames, samples, found = transform(case.raw, "stft", monkeypatch)
    window = np.hanning(2 * frames.margin + 3)[1:-1]
    stft = ShortTimeFFT(window, 1, 160, mfft=160)
    expected = stft.stft_detrend(
        case.raw.get_data()[:3],
        lambda x: x - np.average(x, axis=-1, weights=window, keepdims=True),
        p0=0,
    )[:, FREQS.astype(int)][:, :, samples]
    gains = np.linalg.norm(found, axis=(0, 2)) / np.linalg.norm(expected, axis=(0, 2))
    assert_allclose(found, expected * gains[:, None], atol=1e-12)
