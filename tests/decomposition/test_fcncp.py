import copy

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from mne_fcncp import FCNCP, ITPC
from mne_fcncp.datasets import load_eegbci, simulate_paper, simulate_tensors

COUPLED = ("frequency", "time")


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [2, 5])
@pytest.mark.parametrize("seed", range(3))  # benchmarks/recovery.py runs 50
def test_the_papers_simulation(n_sites, seed, congruence):
    study = simulate_paper(n_sites, random_state=seed)
    model = FCNCP(3, 2, random_state=seed).fit(study.sites)
    planted = {mode: study.truth["site_1"][mode][:, :2] for mode in COUPLED}
    assert congruence(model.shared_, planted)[0].min() >= 0.99
    assert max(model.relative_error_.values()) <= 0.004


def test_order_of_sites_does_not_matter():
    study = simulate_tensors(5, 2, 1, 3, n_channels=6, noise=0.5, random_state=1)
    tensors, order = list(study.sites.values()), [3, 0, 4, 2, 1]
    first = FCNCP(3, 2, random_state=0).fit(tensors)
    second = FCNCP(3, 2, random_state=0).fit([tensors[k] for k in order])
    np.testing.assert_allclose(second.shared_["time"], first.shared_["time"], atol=1e-7)
    np.testing.assert_allclose(
        second.components_["0"].weights, first.components_["3"].weights
    )


def test_sites_that_differ_get_their_planted_responses(recordings, fitted, congruence):
    first, second = (subjects[0] for subjects in recordings.sites.values())
    assert first.info["sfreq"] != second.info["sfreq"]
    assert len(first) != len(second) and first.ch_names != second.ch_names
    assert fitted.n_shared_ == {"frequency": 2, "time": 2}
    for site, truth in recordings.truth.items():
        components = fitted.components_[site]
        scores, partners = congruence(components.factors, {"channel": truth["channel"]})
        table = components.summary().loc[partners]
        assert scores.min() > 0.9
        assert table["kind"].tolist() == ["shared", "shared", "private", "private"]
        np.testing.assert_allclose(
            table["peak_frequency"], truth["frequency"], atol=2.5
        )
        np.testing.assert_allclose(table["peak_time"], truth["latency"], atol=0.05)


def test_real_recordings_share_a_slow_response_to_the_cue(data_path):
    subjects = load_eegbci(range(1, 11), path=data_path)
    measure = ITPC(range(3, 31), times=np.linspace(-0.2, 0.8, 51), debias=True)
    model = FCNCP(8, 3, measure=measure, random_state=0)
    model.fit(subjects, sites=["a"] * 5 + ["b"] * 5)
    freq, time = (model.coords_[m][model.shared_[m][:, 0].argmax()] for m in COUPLED)
    assert freq < 8 and 0.15 <= time <= 0.6


def test_ranks_by_site_and_counts_by_mode(study):
    model = FCNCP(
        {"site_1": "pca", "site_2": 5},
        {"frequency": 2, "time": 1},
        rho=100,
        tol=1e-5,
        random_state=0,
    ).fit(study.sites)
    assert model.shared_["frequency"].shape == (16, 2)
    assert model.shared_["time"].shape == (20, 1)
    assert len(model.components_["site_2"]) == 5
    first, second = (c.factors for c in model.components_.values())
    np.testing.assert_allclose(
        first["frequency"][:, :2], second["frequency"][:, :2], atol=1e-3
    )
    assert np.abs(first["time"][:, 1] - second["time"][:, 1]).max() > 2e-3
    assert np.all(np.diff(model.components_["site_2"].weights[2:]) <= 0)


@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_nothing_shared_leaves_each_site_its_own_fit(coupling, congruence):
    study = simulate_tensors(n_shared=0, n_channels=6, random_state=0)
    model = FCNCP(2, coupling=coupling, random_state=0).fit(study.sites)
    assert model.shared_["time"].shape == (30, 0)
    assert set(model.summary()["kind"]) == {"private"}
    found = model.components_["site_2"].factors
    assert congruence(found, study.truth["site_2"])[0].min() > 0.99
    assert model.transform(study.sites["site_1"]).shape == (8, 0)


def test_plain_arrays_have_integer_modes(study):
    labelled = FCNCP(4, 2, random_state=0).fit(study.sites)
    arrays = [tensor.to_numpy() for tensor in study.sites.values()]
    model = FCNCP(4, {3: 2, 4: 2}, coupled_modes=(3, 4), random_state=0).fit(arrays)
    np.testing.assert_array_equal(model.shared_[4], labelled.shared_["time"])
    np.testing.assert_allclose(
        model.transform(arrays[0]), labelled.transform(arrays[0])
    )


def test_scaling_one_site_changes_only_its_weights(study):
    plain = FCNCP(4, 2, tol=1e-12, random_state=0).fit(study.sites)
    sites = dict(study.sites, site_2=1e6 * study.sites["site_2"])
    scaled = FCNCP(4, 2, tol=1e-12, random_state=0).fit(sites)
    np.testing.assert_allclose(scaled.shared_["time"], plain.shared_["time"], atol=1e-5)
    ratio = scaled.summary()["weight"] / plain.summary()["weight"]
    np.testing.assert_allclose(ratio, np.repeat([1, 1e6], 4), rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="'site_2'.*same units"):
        FCNCP(4, 2, coupling="exact").fit(sites)


def test_same_seed_same_output_and_input_unchanged(study):
    before = copy.deepcopy(study.sites)
    first = FCNCP(5, 2, n_resamples=1, tol=1e-6).fit(study.sites)
    again = FCNCP(5, 2, n_resamples=1, tol=1e-6, random_state=first.seed_).fit(
        study.sites
    )
    assert again.summary().equals(first.summary())
    assert all(before[site].identical(study.sites[site]) for site in before)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_missing_channels_are_fitted_as_missing(study, coupling, congruence):
    sites, rng = copy.deepcopy(study.sites), np.random.default_rng(0)
    for tensor in sites.values():
        pairs = rng.choice(64, 13, replace=False)
        tensor.values[pairs // 8, :, pairs % 8] = np.nan
        tensor.attrs["missing"] = "mask"
    model = FCNCP(4, 2, coupling=coupling, random_state=0).fit(sites)
    for site, tensor in sites.items():
        components, array = model.components_[site], tensor.to_numpy()
        assert congruence(components.factors, study.truth[site])[0].min() >= 0.95
        residual = np.nansum((array - components.to_cp().to_tensor()) ** 2)
        assert model.relative_error_[site] ** 2 == pytest.approx(
            residual / np.nansum(array**2)
        )


def test_coupled_channels_are_matched_by_name(study):
    model = FCNCP(4, 1, coupled_modes=["channel", "time"], tol=1e-6, random_state=0)
    expected = model.fit(study.sites).shared_["channel"]
    other = study.sites["site_2"][:, :, ::-1]
    other = other.assign_coords(channel=other["channel"].str.upper())
    model.fit(dict(study.sites, site_2=other))
    np.testing.assert_allclose(model.shared_["channel"], expected)


def test_too_few_rounds_warn(study):
    with pytest.warns(ConvergenceWarning, match="in 2 rounds"):
        model = FCNCP(4, 2, max_iter=2, random_state=0).fit(study.sites)
    assert (model.n_rounds_, model.converged_) == (2, False)
    assert model.agreement_.min(axis=None) > 0.99  # the local fits were not cut short


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 3, "n_shared": 4}, "'site_1' has 3 components.*from 0 to 3"),
        ({"n_components": "pca", "n_shared": 15}, "'site_1' has . components"),
        ({"n_components": {"site_1": 3}}, r"each of the sites, \['site_1', 'site_2'\]"),
        ({"n_components": 0}, "n_components is 0. Use a whole number"),
        ({"n_shared": {"time": 1}}, "each of the coupled modes"),
        ({"n_shared": 1.5}, "n_shared is 1.5"),
        ({"coupled_modes": ["freq"]}, "'site_1'.*'freq'.*Choose from.*'frequency'"),
        ({"coupled_modes": ["subject"]}, "never leaves a site"),
        ({"coupled_modes": None}, "coupled_modes is None"),
        ({"sparsity": {"space": 0.1}}, "sparsity names the mode 'space'"),
        ({"rho": 1, "alpha": 2}, "unstable.*alpha < 2"),
        ({"rho": np.nan}, "rho is nan"),
        ({"transport": "grpc"}, "'in_process', 'socket'"),
        ({"random_state": "a"}, "random_state is 'a'"),
    ],
)
def test_bad_parameters_are_refused_with_the_choices(study, options, message):
    with pytest.raises(ValueError, match=message):
        FCNCP(**options).fit(study.sites)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: 0 * t, "'b': the tensor is all zero"),
        (lambda t: t - 1, "'b': the tensor has negative.*Baseline"),
        (
            lambda t: t.where(t.subject != "3"),
            "'b': the tensor has NaN at subject = '3'",
        ),
        (lambda t: t.where(t.frequency != 5, np.inf), "'b'.*infinite.*frequency = 5"),
        (
            lambda t: t.where(t.subject != "3").assign_attrs(missing="mask"),
            "'b': all data are missing at subject = '3'",
        ),
        (lambda t: t * 1j, "'b'.*complex"),
        (lambda t: t[0, 0, 0], "'b'.*three modes"),
        (
            lambda t: t.assign_coords(time=t.time + 0.01),
            r"'a' has 20.*\(0, .*'b'.*\(0.01, ",
        ),
    ],
)
def test_bad_tensors_are_refused_by_site(study, spoil, message):
    tensor = study.sites["site_1"]
    with pytest.raises(ValueError, match=message):
        FCNCP(2, 1).fit({"a": tensor, "b": spoil(tensor)})


def test_sites_must_be_two_and_told_apart(study, recordings):
    with pytest.raises(ValueError, match=r"two sites or more.*NCP"):
        FCNCP().fit({"a": study.sites["site_1"]})
    with pytest.raises(ValueError, match="which site"):
        FCNCP().fit(recordings.sites["site_1"])
    with pytest.raises(ValueError, match="sites has 2 entries and X has 8"):
        FCNCP().fit(study.sites["site_1"], sites=["a", "b"])


def test_rounding_noise_in_axes_is_tolerated(study):
    other = study.sites["site_2"]
    other = other.assign_coords(time=other.time.astype("f4"))
    assert FCNCP(4, 2).fit(dict(study.sites, site_2=other)).converged_


def test_auto_with_one_coupled_mode_warns(study):
    with pytest.warns(RuntimeWarning, match="unreliable with one coupled mode"):
        FCNCP(4, coupled_modes="time", random_state=0).fit(study.sites)


def test_a_dict_of_subjects_is_not_silently_one_subject(recordings):
    first, second = recordings.sites.values()
    by_name = {"ann": first[0], "bo": first[1]}
    measure = ITPC([6, 10, 20], times=[0.1, 0.2, 0.3], debias=True)
    model = FCNCP(1, 1, measure=measure, random_state=0)
    with pytest.warns(RuntimeWarning, match=r"'a': .*one subject.*\['ann', 'bo'\]"):
        model.fit({"a": by_name, "b": second[:2]})
    model.fit({"a": [by_name], "b": second[:2]})
    assert list(model.components_["a"].coords["condition"]) == ["ann", "bo"]
