import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mne.time_frequency import tfr_array_morlet
from numpy.testing import assert_allclose

from mne_fcncp.tensors.wavelets import morlet_transform, shared_bank


@settings(max_examples=25)
@given(
    sfreq=st.sampled_from([100.0, 160.0, 512.0, 600.615]),
    freqs=st.lists(st.floats(4, 50), min_size=1, max_size=6),
    n_cycles=st.floats(1, 7),
    decim=st.sampled_from([1, 3, 40]),
    n_signals=st.sampled_from([1, 7]),
)
def test_coefficients_equal_mne(sfreq, freqs, n_cycles, decim, n_signals):
    data = np.random.default_rng(0).standard_normal((n_signals, 1, int(3 * sfreq)))
    times = np.arange(data.shape[-1])[::decim] / sfreq
    expected = tfr_array_morlet(data, sfreq, np.array(freqs), n_cycles, decim=decim)
    found = morlet_transform(data, sfreq, freqs, n_cycles, times)
    assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("n_times", [5, 4000])  # by products, by FFTs
def test_a_cosine_has_its_own_phase_between_samples(n_times):
    sfreq, freq = 500.0, 3.0
    signal = np.cos(2 * np.pi * freq * np.arange(10_000) / sfreq + 0.4)
    times = 4.0 + (np.arange(n_times)[::-1] + 0.3) / sfreq
    found = morlet_transform(signal, sfreq, [freq], 7, times)[0]
    expected = np.exp(1j * (2 * np.pi * freq * times + 0.4))
    assert_allclose(found / np.abs(found), expected, atol=1e-6)


def test_a_long_recording_is_not_copied_and_has_no_seams():
    data = np.random.default_rng(0).standard_normal((4, 900_000))
    freqs, times = np.array([4.0, 20.0]), np.arange(3600.0)
    tracemalloc.start()
    found = morlet_transform(data, 250.0, freqs, 5, times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 4
    expected = tfr_array_morlet(data[None, :1], 250.0, freqs, 5, decim=250)
    assert_allclose(found[0], expected[0, 0], atol=1e-11)


@pytest.mark.parametrize(
    ("freqs", "times", "message"),
    [([0], [0], "above 0"), ([60], [0], "50 Hz"), ([9], [2.0], "0 to 0.99 s")],
)
def test_points_outside_the_data_are_refused(freqs, times, message):
    with pytest.raises(ValueError, match=message):
        morlet_transform(np.ones(100), 100.0, freqs, 2, times)


def test_only_small_banks_are_shared_and_only_between_equal_axes():
    freqs, cycles = np.arange(4.0, 41), np.full(37, 3.0)
    times = np.arange(50) / 100
    bank = shared_bank(256.0, freqs, cycles, times)
    assert shared_bank(256.0, freqs.copy(), cycles, times.copy()) is bank
    assert shared_bank(250.0, freqs, cycles, times) is not bank
    assert shared_bank(256.0, freqs, cycles + 1, times) is not bank
    assert shared_bank(256.0, freqs, cycles, times + 1e-3) is not bank
    large = 9973.0, freqs, cycles, times
    assert shared_bank(*large) is not shared_bank(*large)
