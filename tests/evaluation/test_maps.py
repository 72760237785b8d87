"""The whole-map test as users call it. Its calibration is tested with its solver."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from mne_fcncp import ITPC
from mne_fcncp.evaluation import compare_conditions, compare_groups
from mne_fcncp.federation.maps import procedure
from mne_fcncp.tensors.labelled import label_tensor

AGES = np.random.default_rng(1).uniform(20, 70, 24)
GROUPS = np.resize(["patient", "control"], 24)


def maps(conditions=("left", "right"), n_subjects=24):
    axes = {"subject": [f"s{n}" for n in range(n_subjects)], "condition": conditions}
    axes |= {"channel": ["Fz", "Cz", "Pz"], "frequency": range(5), "time": range(8)}
    values = np.random.default_rng(0).normal(size=[*map(len, axes.values())])
    return label_tensor(values, axes, "ERSP").assign_attrs(signed=1)


def halves(values):
    return {"a": values[:12], "b": values[12:]}


def test_a_difference_between_conditions_is_found_with_its_t_map(monkeypatch):
    tensor = maps()
    assert compare_conditions(ITPC(), halves(tensor)).table["p_value"].item() > 0.05
    tensor[:, 0, 1] += 1
    result = compare_conditions(ITPC(), halves(tensor), ["right", "left"])
    assert result.table.loc["map", "p_corrected"] < 0.001
    assert result.table.loc["map", ["n_subjects", "n_sites"]].tolist() == [24, 2]
    expected = stats.ttest_rel(tensor[:, 1], tensor[:, 0]).statistic
    np.testing.assert_allclose(result.maps["t"], expected, rtol=1e-8)
    difference = (tensor[:, 1] - tensor[:, 0]).mean("subject")
    np.testing.assert_allclose(result.maps["estimate"], difference, rtol=1e-8)
    assert "not where" in result.method

    monkeypatch.setattr(procedure, "BLOCK", 40)
    in_volts = halves((1e-12 * tensor).assign_attrs(tensor.attrs))
    again = compare_conditions(ITPC(), in_volts, ["right", "left"])
    pd.testing.assert_frame_equal(again.table, result.table, rtol=1e-6)


@pytest.mark.parametrize("column", ["group", "age"])
def test_groups_and_scores_have_the_t_of_least_squares(column):
    tensor, table = maps(), pd.DataFrame({"site": np.arange(24) // 12, "age": AGES})
    table["group"] = 1.0 * (GROUPS == "control")
    tensor[:12] += 3  # what a site adds to all is no effect
    tensor.values[:, :, 0] += stats.zscore(table[column].values)[:, None, None, None]
    tensor.values[5, :, 0], tensor.attrs["missing"] = np.nan, "mask"
    values, covariates = halves(GROUPS), {"age": halves(AGES)}
    formula = "y ~ C(site) * age + group"
    if column == "age":
        values, covariates, formula = halves(AGES), None, "y ~ C(site) + age"
    result = compare_groups(
        ITPC(), halves(tensor), values, column=column, covariates=covariates
    )
    assert result.table["p_value"].item() < 0.01
    for channel in (0, 2):
        table["y"] = tensor.values[:, :, channel, 1, 2].mean(axis=1)
        fit = smf.ols(formula, table).fit()
        point = result.maps.isel(channel=channel, frequency=1, time=2)
        assert point["estimate"].item() == pytest.approx(fit.params[column])
        assert point["t"].item() == pytest.approx(fit.tvalues[column])


def test_a_difference_that_age_explains_goes_with_the_covariate():
    tensor, ages = maps(), AGES + 50 * (GROUPS == "patient")
    tensor.values += ages[:, None, None, None, None] / 50
    inputs = ITPC(), halves(tensor), halves(GROUPS)
    assert compare_groups(*inputs).table["p_value"].item() < 0.05
    adjusted = compare_groups(*inputs, covariates={"age": halves(ages)})
    assert adjusted.table["p_value"].item() > 0.05


@pytest.mark.filterwarnings("ignore:.*The ITPC of noise is about")
def test_unequal_trial_counts_make_no_effect_or_no_p_value(make_epochs):
    subjects = [make_epochs(seed, n_trials=80) for seed in range(16)]
    for epochs in subjects:
        epochs.drop(range(10, 80, 2))
    measure = ITPC([8, 14, 20], n_cycles=2, times=[0.0, 0.2, 0.4, 0.6])
    result = compare_conditions(measure, subjects)
    assert result.table["p_value"].item() > 0.05 and "unclipped" in result.method
    with pytest.warns(RuntimeWarning, match="no p-values"):
        result = compare_conditions(measure, measure.fit_transform(subjects))
    assert np.isnan(result.table["p_value"].item())


def test_a_design_that_is_too_small_has_maps_and_no_p_value():
    with pytest.warns(RuntimeWarning, match="too few subjects for a calibrated test"):
        result = compare_conditions(ITPC(), maps(n_subjects=2))
    assert np.isnan(result.table["p_value"].item())
    assert result.maps["estimate"].shape == (3, 5, 8)


def test_more_than_two_levels_are_refused():
    with pytest.raises(ValueError, match="Name two of them"):
        compare_conditions(ITPC(), maps(("a", "b", "c")))
    with pytest.raises(ValueError, match="Choose them with levels"):
        compare_groups(ITPC(), maps(), np.resize(["x", "y", "z"], 24))
