"""Regions against means taken by hand, and their tests against statsmodels."""

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from mne_fcncp import ERSP, ITPC, Power, TrialPower
from mne_fcncp.datasets import load_eegbci
from mne_fcncp.evaluation import Regions, compare_conditions, compare_groups

AXES = {"freqs": [8, 12, 16, 20], "n_cycles": 2, "times": [0.1, 0.2, 0.3, 0.4]}
REGIONS = {
    "side": {"channels": {"cz": 1, "Pz": -1}, "fmin": 12, "fmax": 16, "tmax": 0.3},
    "back": {"channels": ["Pz", "Oz"], "tmin": 0.2},
}


def by_hand(tensor):
    side = tensor.sel(frequency=[12, 16], time=[0.1, 0.2, 0.3]).mean(tensor.dims[-2:])
    back = tensor.sel(channel=["Pz", "Oz"], time=[0.2, 0.3, 0.4]).mean(tensor.dims[-3:])
    return np.stack([side.sel(channel="Cz") - side.sel(channel="Pz"), back], axis=-1)


@pytest.fixture
def subjects(make_epochs):
    return [make_epochs(seed) for seed in range(14)]


def test_scores_are_weighted_means_and_serve_as_features(subjects):
    regions = Regions(ERSP(**AXES), REGIONS)
    expected = by_hand(ERSP(**AXES).fit_transform(subjects))
    features = regions.fit_transform({"a": subjects[:5], "b": subjects[5:]})
    np.testing.assert_allclose(features, expected.swapaxes(1, 2).reshape(14, 4))
    np.testing.assert_allclose(regions.transform(subjects[3:5]), features[3:5])
    for one in (subjects[3], {"a": subjects[3]}, iter(subjects[3:4])):
        np.testing.assert_allclose(regions.transform(one), features[3:4])
    np.testing.assert_allclose(regions.project(subjects[:2]), expected[:2])
    names = ["side_left", "side_right", "back_left", "back_right"]
    assert regions.get_feature_names_out().tolist() == names


def test_single_trials_are_classified_in_a_pipeline(make_epochs):
    epochs = make_epochs(n_trials=20)
    epochs._data[::2, 3] *= 4
    regions = Regions(TrialPower(**AXES), {"back": REGIONS["back"]})
    pipeline = make_pipeline(regions, FunctionTransformer(np.log), LogisticRegression())
    scores = cross_val_score(pipeline, epochs, epochs.events[:, 2], cv=2)
    assert scores.mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [1, 2])
@pytest.mark.parametrize("measure", [ITPC, ERSP])
def test_tests_equal_statsmodels(subjects, measure, n_sites):
    table = pd.DataFrame({"site": np.arange(14) * n_sites // 14})
    table["group"] = np.resize(["a", "b", "b"], 14)
    table["age"] = np.random.default_rng(0).uniform(20, 60, 14)
    scores = by_hand(measure(**AXES).fit_transform(subjects))
    table["difference"], table["y"] = (scores[..., 0] @ [[1, 0.5], [-1, 0.5]]).T

    def split(values):
        values = list(values)
        return {"x": values[:7], "y": values[7:]} if n_sites > 1 else values

    regions, X = Regions(measure(**AXES), REGIONS), split(subjects)
    age = {"age": split(table["age"])}
    results = [
        compare_conditions(regions, X, ["left", "right"]),
        compare_groups(regions, X, split(table["group"]), covariates=age),
    ]
    robust = {"cov_type": "HC3", "use_t": True}
    fits = [
        smf.ols("difference ~ 1", table).fit(),
        smf.ols("y ~ C(site) + age + I(1.0 * (group == 'a'))", table).fit(**robust),
    ]
    for result, fit in zip(results, fits, strict=True):
        ours = result.table.loc["side", ["estimate", "standard_error", "statistic"]]
        theirs = [part.iloc[-1] for part in (fit.params, fit.bse, fit.tvalues)]
        np.testing.assert_allclose(ours.astype(float), theirs, rtol=1e-8)
        assert result.table.index.tolist() == ["side", "back"]
        np.testing.assert_allclose(result.scores, scores)
    p_values = results[0].table[["p_value", "p_corrected"]].min()
    assert results[0].table.loc["side", "p_value"] == pytest.approx(
        fits[0].pvalues.item()
    )
    assert p_values["p_corrected"] == pytest.approx(min(2 * p_values["p_value"], 1))


@pytest.mark.filterwarnings("ignore:.*The ITPC of noise is about")
def test_unequal_trial_counts_make_no_effect(make_epochs):
    subjects = [make_epochs(seed, n_trials=80) for seed in range(8)]
    for epochs in subjects:
        epochs.drop(range(10, 80, 2))
    measure = ITPC(**AXES, debias=False)
    naive = by_hand(measure.fit_transform(subjects))[..., 1] @ [1, -1]
    assert naive.min() > 0.1
    result = compare_conditions(Regions(measure, REGIONS), subjects)
    assert result.table.loc["back", "p_value"] > 0.05
    assert "unclipped" in result.method


def test_who_lacks_an_electrode_is_named_and_left_out(subjects):
    sites = {"a": subjects[:5], "b": subjects[5:10], "c": subjects[10:]}
    sites["a"][0].info["bads"] = ["Cz"]
    for epochs in sites["c"]:
        epochs.drop_channels("Oz")
    with pytest.warns(RuntimeWarning) as caught:
        result = compare_conditions(Regions(ERSP(**AXES), REGIONS), sites)
    first, second, third = (str(warning.message) for warning in caught)
    assert first.startswith("Site 'c': the region 'back' cannot") and "'Oz'" in first
    assert "at site 'a' for lack of an electrode of a region: 1" in second
    assert third.startswith("The region 'back' is tested without 1 site")
    assert result.table["n_subjects"].to_dict() == {"side": 13, "back": 9}
    assert result.by_site.loc[("back", "c"), "status"] == "not measurable here"


@pytest.mark.parametrize(
    ("cap", "partner"), [("biosemi128", "D19"), ("GSN-HydroCel-129", "E36")]
)
def test_a_standard_name_finds_its_place_on_a_numbered_cap(make_epochs, cap, partner):
    montage = mne.channels.make_standard_montage(cap)
    epochs = make_epochs(n_trials=4, names=montage.ch_names).set_montage(montage)
    measure = ITPC([12], n_cycles=2, times=[0.2])
    regions = {"standard": {"channels": "C3"}, "own": {"channels": partner}}
    scores = Regions(measure, regions).fit_transform([epochs]).reshape(2, 2)
    expected = measure.fit_transform(epochs).sel(channel=partner).values.ravel()
    np.testing.assert_array_equal(scores, [expected, expected])


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ({"channels": ["C33"]}, "'r' cannot be scored, for lack of .* 'C33'"),
        ({"channels": ["Cz", "CZ"]}, "Region 'r': channels is .* each once"),
        ({"channels": {"Cz": 0}}, "not all with the weight 0"),
        ({"channels": "Cz", "fmin": 9, "fmax": 8}, r"fmin \(9\) is above fmax"),
        ({"channels": "Cz", "tmin": 100, "tmax": 300}, "none of the measure's times"),
        ({"channels": "Cz", "fmin": "8"}, "fmin is '8'. Use a frequency in Hz"),
        ({"picks": "Cz"}, "Give a dict with 'channels', and any of 'fmin'"),
    ],
)
def test_a_wrong_region_is_refused(subjects, region, message):
    with pytest.raises(ValueError, match=message):
        Regions(ITPC(**AXES), {"r": region}).fit(subjects[:1])


def test_power_in_unlike_units_is_not_added_in_silence(make_epochs):
    subjects = [make_epochs(names="ABCD", types=["mag", "mag", "grad", "grad"])]
    Regions(Power(**AXES), {"r": {"channels": ["A", "B"]}}).fit(subjects)
    mixed = {"r": {"channels": ["A", "C"]}}
    Regions(ERSP(**AXES), mixed).fit(subjects)
    with pytest.warns(RuntimeWarning, match="power of 'grad', 'mag', whose units"):
        Regions(Power(**AXES), mixed).fit(subjects)


def test_a_region_beyond_the_axes_is_cut_with_a_warning(subjects):
    regions = Regions(ITPC(**AXES), {"r": {"channels": "Cz", "fmax": 22, "tmax": 0.8}})
    with pytest.warns(RuntimeWarning, match="tmax = 0.8 s, but .* end at 0.4 s"):
        result = compare_conditions(regions, subjects[:3])
    bounds = {"fmin": 8, "fmax": 20, "tmin": 0.1, "tmax": 0.4}
    assert result.regions == {"r": {"channels": {"Cz": 1}, **bounds}}


def test_real_imagery_is_lateralised_and_differs_in_the_whole_map(data_path):
    subjects = load_eegbci(range(1, 11), data_path)
    measure = ERSP()
    tensor = measure.fit_transform(subjects)
    sites = {"a": tensor[:5], "b": tensor[5:]}
    bounds = {"fmin": 8, "fmax": 26, "tmin": 0.5, "tmax": 2.5}
    regions = Regions(measure, {"motor": {"channels": {"C3": 1, "C4": -1}, **bounds}})
    row = compare_conditions(regions, sites, ["left", "right"]).table.loc["motor"]
    assert row["estimate"] == pytest.approx(0.99, abs=0.05)
    assert row["statistic"] == pytest.approx(3.0, abs=0.2)
    assert compare_conditions(measure, sites).table.loc["map", "p_corrected"] < 0.05
