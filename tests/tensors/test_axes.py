import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mne.time_frequency import morlet
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.tensors import ITPC, Power, site_tensors


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*miss any earlier response")
@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    sfreq=st.sampled_from([64.0, 100.0, 256.0, 600.615, 2048.0]),
    tmin=st.floats(-2, 0.5),
    duration=st.floats(0.2, 8),
    n_cycles=st.sampled_from([None, 2]),
)
def test_defaults_suit_any_epochs(make_epochs, sfreq, tmin, duration, n_cycles):
    epochs = make_epochs(0, 4, ["Cz"], sfreq=sfreq, window=(tmin, tmin + duration))
    fitted = ITPC(n_cycles=n_cycles).fit(epochs)
    wavelets = morlet(sfreq, fitted.freqs_, fitted.n_cycles_)
    assert max(map(len, wavelets)) <= len(epochs.times)
    assert fitted.freqs_[-1] < sfreq / 2
    assert epochs.tmin < fitted.times_[0] < fitted.times_[-1] < epochs.tmax
    assert 10 <= len(fitted.times_) <= 200


def test_default_frequencies_stay_in_the_pass_band(make_epochs):
    epochs = make_epochs().filter(6, 25, method="iir")
    assert_array_equal(ITPC().fit(epochs).freqs_, np.arange(6, 26))


def test_a_long_wavelet_is_refused_with_values_that_work(make_epochs):
    short = make_epochs(window=(0, 1))
    sites = {"oslo": [make_epochs(window=(-3, 3))] * 2 + [short]}
    message = (
        "Site 'oslo', subject 3: the 2 Hz wavelet (7 cycles) is longer than the 1.0 s "
        "epochs. Use n_cycles <= 1.2 at 2 Hz, start at 12 Hz, or cut longer epochs."
    )
    with pytest.raises(ValueError, match=re.escape(message)):
        site_tensors(ITPC(range(2, 30), n_cycles=7), sites)
    ITPC([2], n_cycles=1.2, times=[0.5]).fit(short)
    ITPC([12], n_cycles=7, times=[0.5]).fit(short)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"freqs": range(30)}, "'oslo', subject 1: .* 0 Hz. Use freqs above 0"),
        ({"freqs": [9, 60]}, "'oslo', subject 1: 60 Hz .*Nyquist.* up to 50 Hz"),
        ({"times": [0, 300]}, "'oslo', subject 1: .*from -0.5 to 1 s.*seconds"),
        ({"freqs": [9, 8]}, "must increase"),
        ({"freqs": "alpha"}, "finite numbers, got 'alpha'"),
        ({"times": []}, "finite numbers"),
        ({"freqs": [8, 9, 10], "n_cycles": [1, 2]}, "one for each"),
        ({"n_cycles": 0}, "positive"),
    ],
)
def test_impossible_axes_are_refused(make_epochs, options, message):
    with pytest.raises(ValueError, match=message):
        site_tensors(ITPC(**options), {"oslo": [make_epochs()]})


def test_a_window_that_mne_rounded_to_samples_is_accepted(make_epochs):
    epochs = make_epochs(sfreq=512.0, window=(-0.2, 0.7))
    assert -0.2 < epochs.tmin < epochs.tmax < 0.7
    assert np.isfinite(ITPC(times=[-0.2, 0.7]).fit_transform(epochs)).all()


@pytest.mark.filterwarnings("ignore:.*holds the same trials")  # on purpose
def test_tfrs_must_have_the_same_axes_up_to_rounding(make_epochs):
    def power(freqs, **options):
        return make_epochs().compute_tfr("morlet", freqs, n_cycles=2, **options)

    freqs = np.array([8.1, 9.1, 10.1])
    tensor = Power().fit_transform([power(freqs), power(freqs.astype("float32"))])
    assert_allclose(tensor.frequency, freqs, rtol=1e-6)
    sites = {"a": [power(freqs)], "b": [power(freqs + 1)]}
    both = r"'b', subject 1: .*\[9.1, 10.1, 11.1\] Hz.*'a', .*\[8.1, 9.1, 10.1\] Hz"
    with pytest.raises(ValueError, match=both):
        site_tensors(Power(), sites)
    with pytest.raises(ValueError, match=r"Subject 2: .*76 values.*151 values"):
        Power().fit([power(freqs), power(freqs, decim=2)])
    _, tensors = site_tensors(Power([9.1, 10.1]), sites)
    assert_allclose(tensors["a"], tensors["b"])
    with pytest.raises(ValueError, match=r"'b', subject 1: .*lack 8\.1"):
        site_tensors(Power(freqs), sites)


def test_a_window_given_as_times_warns(make_epochs):
    epochs = make_epochs(0, 4, ["Cz"], sfreq=100.0, window=(-1, 2))
    with pytest.warns(RuntimeWarning, match=r"two points.*linspace\(-0.2, 0.8, n\)"):
        ITPC(times=(-0.2, 0.8)).fit(epochs)
    assert ITPC(times=[-0.2, 0.8]).fit(epochs).times_.tolist() == [-0.2, 0.8]


@pytest.mark.parametrize("measure", [ITPC, Power])
@pytest.mark.parametrize("start", [0.0, -0.1])
def test_default_times_that_miss_the_stimulus_warn(make_epochs, measure, start):
    sites = {"a": [make_epochs(0)], "b": [make_epochs(1, window=(start, 1))]}
    with pytest.warns(RuntimeWarning, match="Site 'b', subject 1: .*`times`") as caught:
        resolved, _ = site_tensors(measure(), sites)
    (warning,) = caught
    assert f"they start at {resolved.times[0]:g} s" in str(warning.message)
    advised = float(re.search(r"cut epochs from (\S+) s", str(warning.message))[1])
    assert measure().fit(make_epochs(window=(advised, 1))).times_[0] <= 0
    site_tensors(measure(times=[0, 0.1]), sites)
    measure().fit(make_epochs(window=(0.5, 2)))  # a later window, cut on purpose
