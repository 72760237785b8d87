"""The compare functions across sites, with covariates, and on unequal counts."""

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, read_fcncp
from mne_fcncp.evaluation import compare_conditions, compare_groups

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

MEASURE = ITPC(
    [6, 9, 12], n_cycles=3, times=np.arange(5) / 10, debias=True, missing="mask"
)
QUICK = {"n_init": 1, "max_iter": 20, "random_state": 0}
TIMES = np.arange(-20, 41) / 50
GROUPS = ["control", "patient"] * 3
FIGURES = ["estimate", "standard_error", "p_value"]


def burst(rng, counts, amplitudes, names=("Cz", "Pz", "Oz")):
    codes = rng.permutation(np.repeat([0, 1], counts))
    wave = np.exp(-(((TIMES - 0.2) / 0.12) ** 2)) * np.cos(2 * np.pi * 9 * TIMES)
    signal = np.outer([{"Cz": 1, "Pz": 0.7}.get(name, 0.2) for name in names], wave)
    data = np.array(amplitudes)[codes, None, None] * signal
    events = np.column_stack([100 * np.arange(len(codes)), 0 * codes, codes + 1])
    info, noise = mne.create_info(list(names), 50, "eeg"), rng.normal(size=data.shape)
    return mne.EpochsArray(
        1e-5 * (data + noise), info, events, TIMES[0], {"a": 1, "b": 2}
    )


def robust(formula, scores):
    fit = smf.ols(formula, scores.to_dataframe()).fit(cov_type="HC3", use_t=True)
    return [values.iloc[-1] for values in (fit.params, fit.bse, fit.pvalues)]


@pytest.fixture(scope="module")
def tensors():
    """Three sites; one lacks the peak of a component, and all of the other."""
    rng = np.random.default_rng(0)
    maps = np.array([[1, 0.6, 0.4, 0.2, 0], [0, 0, 0, 0.02, 1]])
    spectra, courses = np.eye(2, 4) + 0.1, np.eye(2, 5, 2) + 0.1
    sites, truth = {}, {}
    for name, channels in (
        ("oslo", [0, 1, 2, 3, 4]),
        ("bern", [0, 1, 2, 3, 4]),
        ("<b>$", [1, 2, 3]),
    ):
        scores = rng.uniform(1, 2, (6, 2, 2)) * [3, 1]
        scores[1::2, :, 0] += 3
        values = np.einsum(
            "scr,re,rf,rt->sceft", scores, maps[:, channels], spectra, courses
        )
        coords = {
            "subject": [f"sub-{name[1:3]}{n}".replace(">", "") for n in range(6)],
            "condition": ["a", "b"],
            "channel": np.array(["Fz", "Cz", "C3", "Pz", "Oz"])[channels],
            "frequency": np.arange(4.0),
            "time": np.arange(5.0),
        }
        sites[name], truth[name] = (
            xr.DataArray(values, coords, list(coords)),
            1.1**2 * scores,
        )
    return JointNCP(2, n_init=2, random_state=0).fit(sites), sites, truth


def test_real_recordings_as_three_sites_equal_statsmodels(data_path):
    files = sorted((data_path / "uci-visual").rglob("*_epo.fif"))
    sites = {name: files[n::3] for n, name in enumerate(["bern", "lyon", "oslo"])}
    picks = ["CZ", "PZ", "P7", "P8", "OZ"]
    measure = ITPC(
        [5, 8, 11],
        n_cycles=2,
        times=[0.2, 0.3, 0.4],
        picks=picks,
        debias=True,
        missing="mask",
    )
    model = JointNCP(2, measure=measure, **QUICK).fit(sites)
    groups = compare_groups(model, sites)  # finds participants.tsv
    conditions = compare_conditions(model, sites, ["match", "single"])
    assert groups.scores["group"].to_numpy().tolist().count("alcoholic") == 10
    for n in range(2):
        scores = groups.scores.sel(component=n).mean("condition")
        expected = robust("score ~ site + I(1.0 * (group == 'alcoholic'))", scores)
        assert_allclose(groups.table.loc[n, FIGURES].astype(float), expected, rtol=1e-8)
        pair = conditions.scores.sel(component=n, condition=["match", "single"])
        fit = smf.ols("d ~ 1", (pair[:, 0] - pair[:, 1]).to_dataframe("d")).fit()
        expected = np.ravel([fit.params, fit.bse, fit.pvalues])
        assert_allclose(
            conditions.table.loc[n, FIGURES].astype(float), expected, rtol=1e-8
        )


def test_scores_are_on_one_scale_and_an_unseen_component_is_left_out(tensors):
    model, sites, truth = tensors
    result = compare_groups(model, sites, dict.fromkeys(sites, GROUPS))
    expected = np.concatenate(list(truth.values()))
    assert_allclose(result.scores[..., 0], expected[..., 0], rtol=0.02)
    assert result.scores[12:, :, 1].isnull().all()
    assert result.table["n_subjects"].tolist() == [18, 12]
    assert (result.table["p_corrected"] < 0.01).tolist() == [True, False]


def test_tables_come_as_files_frames_or_values(tensors, tmp_path):
    model, sites, _ = tensors
    ids = np.concatenate([own["subject"] for own in sites.values()])
    ages = np.random.default_rng(0).uniform(20, 60, 18).round(1)
    frame = pd.DataFrame({"participant_id": ids, "dx": GROUPS * 3, "age": ages})
    frame[::-1].to_csv(tmp_path / "all.csv", sep=";", decimal=",", index=False)
    frames = {name: frame[6 * n : 6 * n + 6] for n, name in enumerate(sites)}
    results = [
        compare_groups(model, sites, table, column="dx", covariates=["age"])
        for table in (frames, frame, tmp_path / "all.csv")
    ]
    by_site = {name: own["age"].tolist() for name, own in frames.items()}
    results.append(
        compare_groups(
            model, sites, dict.fromkeys(sites, GROUPS), covariates={"age": by_site}
        )
    )
    scores = results[0].scores.sel(component=0).mean("condition")
    expected = robust("score ~ site + age + I(1.0 * (group == 'control'))", scores)
    for result in results:
        assert_allclose(result.table.loc[0, FIGURES].astype(float), expected)
    slope = compare_groups(model, sites, frames, column="age").table
    assert_allclose(
        slope.loc[0, FIGURES].astype(float), robust("score ~ site + age", scores)
    )


def test_one_site_takes_covariates_and_a_continuous_variable(tensors):
    tensor = tensors[1]["oslo"]
    model, ages = (
        NCP(2, n_init=1, random_state=0).fit(tensor),
        [31, 25, 58, 44, 39, 60.5],
    )
    result = compare_groups(model, tensor, GROUPS, covariates={"age": ages})
    scores = result.scores.sel(component=0).mean("condition")
    expected = robust("score ~ age + I(1.0 * (group == 'control'))", scores)
    assert_allclose(result.table.loc[0, FIGURES].astype(float), expected)
    slope = compare_groups(model.components_, tensor, ages)
    assert slope.table["effect_size"][0] == pytest.approx(
        stats.pearsonr(scores, ages)[0]
    )
    with pytest.warns(RuntimeWarning, match=r"lack of 'age': 1, \['sub-sl0'\]"):
        result = compare_conditions(
            model, tensor, covariates={"age": [None, *ages[1:]]}
        )
    assert result.table["df"].tolist() == [3, 3]
    assert len(result.plot(show=False).axes) == 2


def test_the_forest_plot_draws_the_table_and_the_result_is_saved(tensors, tmp_path):
    model, sites, _ = tensors
    result = compare_groups(model, sites, dict.fromkeys(sites, GROUPS))
    figure = result.plot(show=False)
    figure.canvas.draw()
    first, second = figure.axes
    drawn = first.collections[1].get_offsets()[:, 0]
    assert_allclose(drawn, result.by_site.loc[0, "estimate"])
    diamond = first.patches[0].get_xy()[:3, 0]
    assert_allclose(
        diamond, result.table.loc[0, ["ci_low", "estimate", "ci_high"]].astype(float)
    )
    assert [text.get_text() for text in second.texts] == ["not measurable here"]
    model.record_.tests["groups"] = result
    model.save(tmp_path / "m-fcncp.h5")
    saved = read_fcncp(tmp_path / "m-fcncp.h5").record_.tests["groups"]
    pd.testing.assert_frame_equal(saved.table, result.table)
    pd.testing.assert_frame_equal(saved.by_site, result.by_site)
    xr.testing.assert_identical(saved.scores, result.scores)


def test_what_a_site_lacks_is_refused_by_its_name(tensors):
    model, sites, _ = tensors
    french = sites | {
        "bern": sites["bern"].assign_coords(condition=["gauche", "droite"])
    }
    for conditions in (None, ["a", "b"]):
        with pytest.raises(ValueError, match=r"Site '.*gauche"):
            compare_conditions(model, french, conditions)
    with pytest.raises(ValueError, match="Site 'bern' has no entry"):
        compare_groups(model, sites, {"oslo": GROUPS})
    with pytest.raises(ValueError, match=r"Site 'oslo': No participants\.tsv"):
        compare_groups(model, sites)
    twins = dict.fromkeys(sites, sites["oslo"])
    table = pd.DataFrame({"participant_id": sites["oslo"]["subject"], "group": GROUPS})
    with pytest.raises(ValueError, match="one table cannot serve both"):
        compare_groups(model, twins, table)
    with pytest.raises(ValueError, match="there is no table"):
        compare_groups(model, sites, dict.fromkeys(sites, GROUPS), covariates=["age"])


def test_fcncp_tests_its_shared_components():
    rng = np.random.default_rng(0)
    sites = {
        name: [burst(rng, [20, 20], [1.5, 0.7], names) for _ in range(4)]
        for name, names in (("oslo", ["Cz", "Pz"]), ("bern", ["Oz", "Cz", "C3"]))
    }
    model = FCNCP(2, 1, measure=MEASURE, **QUICK).fit(sites)
    [row] = compare_conditions(model, sites).table.itertuples()
    assert (row.kind, row.n_subjects) == ("shared", 8)
    peaks = [
        MEASURE.fit_transform(own).sel(channel="Cz", frequency=9)[..., 2]
        for own in sites.values()
    ]
    assert (
        0
        < row.ci_low
        < np.mean([peak[:, 0] - peak[:, 1] for peak in peaks])
        < row.ci_high
    )


@pytest.fixture(scope="module")
def oddball():
    rng = np.random.default_rng(0)
    return {name: [burst(rng, [8, 80], [0.6, 0.6]) for _ in range(4)] for name in "xy"}


def test_unequal_counts_are_scored_on_trials_that_were_not_fitted(oddball):
    model = JointNCP(1, measure=MEASURE, **QUICK).fit(oddball)
    result = compare_conditions(model, oddball)
    assert "held-out trials" in result.method
    assert result.table["p_value"][0] > 0.05
    silenced = {
        name: [own.copy() for own in subjects] for name, subjects in oddball.items()
    }
    for epochs in silenced["x"]:
        # No search leaves out one of these trials together with one of the others.
        rare = np.flatnonzero(epochs.events[:, 2] == 1)
        epochs.get_data(copy=False)[rare[np.arange(len(rare)) % 4 >= 2]] *= -1
    assert_allclose(
        compare_conditions(model, silenced).scores, result.scores, atol=1e-6
    )
    unseen = compare_conditions(model, silenced, refit=False)
    assert unseen.table["mean_a"][0] < 0.75 * unseen.table["mean_b"][0]


def test_a_clipped_tensor_of_unequal_counts_gets_no_p_value(oddball):
    sites = {name: MEASURE.fit_transform(own) for name, own in oddball.items()}
    model = JointNCP(1, **QUICK).fit(sites)
    with pytest.warns(RuntimeWarning, match="no p-values"):
        result = compare_conditions(model, sites)
    assert result.table[["p_value", "p_corrected", "ci_low"]].isna().all(axis=None)
    result.plot(show=False)
    groups = compare_groups(model, sites, dict.fromkeys(sites, GROUPS[:4]))
    assert groups.table["p_value"].notna().all()
    with pytest.warns(RuntimeWarning, match="no p-values"):
        result = compare_conditions(model.components_["x"], sites["x"])
    assert result.table["p_value"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [1, 2])
def test_a_small_difference_in_counts_matters_if_it_is_systematic(n_sites):
    rng = np.random.default_rng(0)
    tensor = MEASURE.fit_transform([burst(rng, [8, 8], [1, 1]) for _ in range(8)])
    model = (NCP, JointNCP)[n_sites - 1](1, **QUICK)

    def p_value(counts):
        counts = ("subject", "condition"), np.column_stack([[50] * 8, counts])
        X = tensor.assign_coords(n_trials=counts)
        X = X if n_sites == 1 else [X[:4], X[4:]]
        return compare_conditions(model.fit(X), X, refit=False).table["p_value"][0]

    assert p_value([60, 44, 58, 45, 56, 47, 55, 49]) > 0  # 2% more, by chance
    with pytest.warns(RuntimeWarning, match="no more than chance"):
        assert p_value([70, 44, 68, 45, 66, 47, 65, 49]) > 0
    with pytest.warns(RuntimeWarning, match="no p-values"):
        assert np.isnan(p_value([51, 52, 51, 51, 51, 51, 52, 51]))


@pytest.mark.filterwarnings("ignore:The components .* are not tested")
@pytest.mark.parametrize("size", [0, 0.8])
def test_rare_and_common_trials_do_not_differ_at_one_site(size):
    rng = np.random.default_rng(0)
    subjects = [burst(rng, [15, 150], [size, size]) for _ in range(8)]
    model = NCP(1, measure=MEASURE, **QUICK).fit(subjects)
    floors = MEASURE.fit_transform(subjects).mean(["channel", "frequency", "time"])
    assert floors[:, 0].mean() > floors[:, 1].mean()
    result = compare_conditions(model, subjects, random_state=0)
    assert "held-out trials" in result.method
    p_value = result.table["p_value"][0]
    assert p_value > 0.05 or (not size and np.isnan(p_value))  # noise need not recur
