import mne
import numpy as np
import pandas as pd
import pytest

from mne_fcncp import FCNCP, ITPC, JointNCP, read_fcncp
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.solvers.lag import estimate_lag
from mne_fcncp.tensors.site_checks import (
    check_sites,
    checks_table,
    describe_differences,
    describe_lags,
)
from mne_fcncp.tensors.sites import measure_sites

MEASURE = ITPC([6, 10], n_cycles=2, times=[0.2, 0.3, 0.4], debias=True, missing="mask")
TIMES = np.arange(-20, 80) / 100


def erps(rng, n, lag=0.0, noise=0.3, size=1.0):
    times = TIMES - 0.25 - lag
    wave = np.exp(-((times / 0.08) ** 2)) * np.sin(2 * np.pi * 6 * times)
    response = size * np.outer(np.linspace(-1, 1, 6), wave)
    return response + noise * rng.normal(size=(n, *response.shape))


@pytest.mark.parametrize(
    ("n_others", "noise", "size"), [(8, 0.6, 1), (1, 0.6, 1), (8, 3, 1), (8, 1, 0)]
)
def test_the_margin_covers_the_lag_however_noisy_the_others(n_others, noise, size):
    rng, missed = np.random.default_rng(0), 0
    for _ in range(40):
        others = erps(rng, n_others, 0, noise, size).mean(axis=0)
        own = erps(rng, 20, 0.04, 0.6, size)
        lag, margin = estimate_lag(own, others, n_others, TIMES)
        missed += abs(lag - 0.04) > margin
    assert missed <= 3


def test_reference_unit_drift_and_gaps_leave_the_lag():
    rng = np.random.default_rng(0)
    own, others = erps(rng, 6, 0.043, 0.05), erps(rng, 6, 0, 0.05).mean(axis=0)
    own = 1e-6 * (own - own[:, :1] + 20 * rng.normal(size=(6, 6, 1)) * TIMES)
    own[0, 2] = own[1] = np.nan
    lag, margin = estimate_lag(own, others, 6, TIMES)
    assert lag == pytest.approx(0.043, abs=0.002)
    assert margin < 0.01
    assert np.isnan(estimate_lag(own[2:3], others, 6, TIMES)[1])
    assert np.isnan(estimate_lag(own[:, :0], others[:0], 6, TIMES)).all()


@pytest.fixture(scope="module")
def visual(data_path):
    files = sorted(data_path.glob("uci-visual/sub-*/eeg/*_epo.fif"))
    return [mne.read_epochs(path) for path in files]


@pytest.mark.filterwarnings("ignore:.*flat")
@pytest.mark.parametrize(("method", "n_sites"), [(JointNCP(1), 2), (FCNCP(1, 1), 3)])
def test_a_late_site_is_named_and_saved(visual, method, n_sites, tmp_path):
    sites = {name: visual[n::n_sites] for n, name in enumerate("abc"[:n_sites])}
    sites["b"] = [epochs.copy().shift_time(0.06) for epochs in sites["b"]]
    with pytest.warns(RuntimeWarning, match="at site 'b' comes .* later"):
        model = method.set_params(measure=MEASURE, random_state=0).fit(sites)
    table = model.site_checks_
    assert table.loc["b", "lag"] == pytest.approx(0.06, abs=0.02)
    assert table["sfreq"].tolist() == [256] * n_sites
    (sentence,) = describe_differences(table, MEASURE.freqs)
    assert ("only the difference" in sentence) == (n_sites == 2)
    model.save(tmp_path / "model-fcncp.h5")
    saved = read_fcncp(tmp_path / "model-fcncp.h5").site_checks_
    pd.testing.assert_frame_equal(saved, table)


def test_sites_without_common_channels_or_recordings_have_no_lag(make_epochs):
    sites = {"a": [make_epochs(0)], "b": [make_epochs(1, names=["C3", "C4"])]}
    table = check_sites(measure_sites(MEASURE, sites)[1])
    assert table["lag"].isna().all()
    assert "Only 0 channels" in describe_differences(table)[0]
    tensors = simulate_tensors(n_private=0, n_subjects=4, random_state=0).sites
    table = FCNCP(2, 2, random_state=0).fit(tensors).site_checks_
    assert list(table.index) == list(tensors)
    assert table.drop(columns="withheld").isna().all(axis=None)
    assert (
        describe_differences(table, [10]) == describe_differences(checks_table()) == []
    )


@pytest.mark.parametrize(
    ("lags", "named"),
    [
        ([-60, 60], "b"),
        ([-19, 19], ""),
        ([-62, 58, -61], "b"),
        ([30, -60, 30], "b"),
        ([-40, 60, -5], "b"),
        ([50, 50, -25, -25, -25], "ab"),
        ([-30, None, -30], ""),
        ([60, None, None], "a"),
        ([None, -60], "a"),
    ],
)
def test_only_the_smaller_side_is_named(lags, named):
    sites = dict(zip("abcde", lags, strict=False))
    rows = {
        s: {"lag": lag / 1000, "lag_margin": 0.01} for s, lag in sites.items() if lag
    }
    table = checks_table(list(sites), rows, sites.keys() - rows.keys())
    assert "".join(describe_lags(table)) == named
    assert not describe_lags(table.assign(lag_margin=0.07))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"sfreq": 1000, "highpass": 0.01, "lowpass": 100, "channels": 128}, None),
        ({"reference": "not average"}, None),
        ({"highpass": 0.5}, "0.1 Hz at 'a'; 0.5 Hz at 'b'"),
        ({"lowpass": 20}, "low-pass filters differ"),
        ({"lowpass": 30}, "cut by a low-pass filter at 30 Hz"),
        ({"reference": "average"}, "Cz at 'a'; average at 'b'"),
        ({"reference": "partly average"}, "references differ"),
        ({"common_channels": 15}, "Only 15 channels"),
    ],
)
def test_only_differences_that_matter_are_told(change, expected):
    row = {"sfreq": 250, "highpass": 0.1, "lowpass": 45, "reference": "Cz"}
    row |= {"channels": 64, "common_channels": 19}
    table = checks_table(["a", "b"], {"a": row, "b": row | change})
    sentences = describe_differences(table, [4, 40])
    assert expected in sentences[-1] if expected else not sentences
