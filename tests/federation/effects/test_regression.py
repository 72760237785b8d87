"""The sums give what statsmodels gives on the pooled scores."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.meta_analysis import combine_effects
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.multivariate import test_mvmean as hotelling

from mne_fcncp.evaluation.across_sites import comparisons
from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.messaging.protocol import ProtocolError

COLUMNS = ["estimate", "standard_error", "p_value", "ci_low", "ci_high"]
MEAN, CONTROL = "I((left + right + rest) / 3)", "I(1.0 * (group == 'control'))"
GROUP = {"column": "group"}


def pooled(formula, people, robust=True):
    """Return the fit, and the figures of its last term."""
    options = {"cov_type": "HC3", "use_t": True} if robust else {}
    fit = smf.ols(formula, people).fit(**options)
    at = -1 if robust else 0
    figures = [fit.params, fit.bse, fit.pvalues, *fit.conf_int().T.to_numpy()]
    return fit, [np.asarray(values)[at] for values in figures]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "formula"),
    [
        (GROUP, f"{MEAN} ~ site + {CONTROL}"),
        (
            GROUP | {"covariates": ["age", "arm"]},
            f"{MEAN} ~ site + arm + age + {CONTROL}",
        ),
        (
            GROUP | {"conditions": ["rest", "left"]},
            f"I(rest - left) ~ site + {CONTROL}",
        ),
        (
            GROUP | {"contrast": {"left": 2, "rest": 0}},
            f"I(2 * left) ~ site + {CONTROL}",
        ),
        (
            GROUP | {"levels": {"group": ["Patient", "control"]}},
            f"{MEAN} ~ site + group",
        ),
        (GROUP | {"covariates": ["site"]}, f"{MEAN} ~ site + {CONTROL}"),
        (
            {"column": "mood", "continuous": True, "covariates": ["sex", "group"]},
            f"{MEAN} ~ site + sex + group + mood",
        ),
    ],
)
def test_effects_between_subjects_equal_statsmodels(study, people, test, formula):
    table = study(people, test).first.table
    assert_allclose(table.loc[0, COLUMNS], pooled(formula, people)[1], rtol=1e-9)
    assert_allclose(
        table["p_corrected"], multipletests(table["p_value"], method="h")[1]
    )


def test_conditions_equal_statsmodels_with_and_without_a_covariate(study, people):
    test = {"conditions": ["left", "rest"]}
    plain, adjusted = study(people, test, test | {"covariates": ["age"]}).results
    people["years"] = people["age"] - people.groupby("site")["age"].transform("mean")
    for result, terms in ((plain, "1"), (adjusted, "years")):
        expected = pooled(f"I(left - rest) ~ {terms}", people, robust=False)[1]
        assert_allclose(result.table.loc[0, COLUMNS], expected, rtol=1e-9)
    difference, row = people["left"] - people["rest"], plain.table.loc[0]
    assert row["effect_size"] == pytest.approx(difference.mean() / difference.std())
    assert_allclose(row[["mean_left", "mean_rest"]], people[["left", "rest"]].mean())


def test_three_levels_get_one_f_test(study, people):
    tests = {"column": "arm"}, {"conditions": ["left", "right", "rest"]}
    groups, conditions = (r.table.loc[0] for r in study(people, *tests).results)
    fit = pooled(f"{MEAN} ~ site + arm", people)[0]
    joint = fit.f_test(np.eye(5)[-2:])
    assert_allclose(groups[["statistic", "p_value"]], [joint.fvalue, joint.pvalue])
    without = smf.ols(f"{MEAN} ~ site", people).fit()
    assert groups["effect_size"] == pytest.approx(1 - fit.ssr / without.ssr)
    expected = hotelling(
        people[["left", "right"]].sub(people["rest"], axis=0).to_numpy()
    )
    assert_allclose(
        conditions[["statistic", "p_value"]], [expected.statistic, expected.pvalue]
    )
    assert np.isnan([groups["estimate"], conditions["estimate"]]).all()


def test_heterogeneity_and_random_effects_are_those_of_the_sites_own_fits(
    study, people
):
    people.loc[(people.site == "bern") & (people.group == "patient"), "left"] -= 15
    result = study(people, GROUP | {"covariates": ["age"]}).first
    formula = f"{MEAN} ~ age + {CONTROL}"
    own = np.array([pooled(formula, one)[1] for _, one in people.groupby("site")])
    columns = [name for name in COLUMNS if name != "p_value"]
    assert_allclose(result.by_site.loc[0, columns], np.delete(own, 2, 1), rtol=1e-9)
    assert result.by_site.loc[0, "n_patient"].tolist() == [8, 4, 11]
    meta, row = combine_effects(own[:, 0], own[:, 1] ** 2), result.table.loc[0]
    assert meta.i2 > 0.5 and row["p_heterogeneity"] < 0.001
    expected = [meta.q, meta.i2, meta.mean_effect_re]
    assert_allclose(row[["q", "i_squared", "random_estimate"]], expected, rtol=1e-5)
    interval = meta.conf_int(use_t=True)[3]
    assert_allclose(row[["random_ci_low", "random_ci_high"]], interval, rtol=1e-4)


def test_units_change_no_p_value(study, people):
    test = GROUP | {"covariates": ["age"]}
    expected = study(people, test).first.table.loc[0]
    people[["left", "right", "rest"]] *= 1e-26
    people["age"] = 1e9 + 3e7 * people["age"]
    row = study(people, test).first.table.loc[0]
    assert_allclose(row[["p_value", "q"]], expected[["p_value", "q"]], rtol=1e-8)
    assert_allclose(1e26 * row["random_ci_low"], expected["random_ci_low"], rtol=1e-6)


def test_missing_values_and_a_site_of_one_group(study, people):
    people.loc[[1, 20], "age"] = people.loc[5, "left"] = np.nan
    people.loc[people.site == "oslo", "group"] = "control"
    result = study(people, GROUP | {"covariates": ["age"]}).first
    expected = pooled(f"{MEAN} ~ site + age + {CONTROL}", people)[1]
    assert_allclose(result.table.loc[0, COLUMNS], expected, rtol=1e-9)
    assert result.by_site.loc[(0, "oslo"), "status"] == "no estimate"


def test_a_site_that_cannot_see_a_component_is_not_in_its_test(study, people):
    result = study(people, GROUP, blind=["lyon"]).first
    others = people[people.site != "lyon"]
    formula = f"I((left**2 + right**2 + rest**2) / 3) ~ site + {CONTROL}"
    assert_allclose(result.table.loc[1, COLUMNS], pooled(formula, others)[1], rtol=1e-9)
    assert result.table["n_sites"].tolist() == [3, 2]
    assert result.by_site.loc[(1, "lyon"), "status"] == "not measurable here"


def test_scores_without_variance_or_components_give_no_result(study, people):
    none = study(people, GROUP, score=lambda _, y: np.empty((*y.shape, 0)))
    assert none.first.table.empty
    people[["left", "right", "rest"]] = 0.1
    for result in study(people, GROUP, {"conditions": ["left", "rest"]}).results:
        assert result.table["p_value"].isna().all()
        assert "are not tested" in result.notes[0]


def test_a_resumed_site_gets_the_results_and_sees_its_own_effect(study, people):
    run = study(people, GROUP, reserved=["lyon", "oslo"], resume=True)
    expected = study(people, GROUP).first.table
    assert run.first.table["p_value"].equals(expected["p_value"])
    [result] = comparisons(run.sites["lyon"])
    pd.testing.assert_frame_equal(result.table, run.first.table)
    assert run.first.scores is None
    assert result.scores["site"].to_numpy().tolist() == ["lyon"] * 13
    assert result.by_site.loc[0, "status"].tolist() == ["estimated"] * 2 + ["withheld"]
    with pytest.raises(ProtocolError, match="not due"):
        run.sites["lyon"].handle(m.Enquire())


def recode(people, site, column, mapping):
    people[column] = people[column].astype(object)
    rows = people.site == site
    people.loc[rows, column] = people.loc[rows, column].map(mapping)


@pytest.mark.parametrize(
    ("column", "mapping", "message"),
    [
        (
            "group",
            {"control": "ctrl", "patient": "patient"},
            "spell 'group'.*'lyon' has..'ctrl'",
        ),
        ("sex", {"f": "female", "m": "male"}, "spell 'sex'.*'lyon' has..'female'"),
        ("sex", {"f": 0, "m": 1}, r"'sex' holds numbers at the sites \['lyon'\]"),
        ("age", lambda age: "89+" if age > 60 else age, r"Site 'lyon'.*has '89\+'"),
    ],
)
def test_other_spellings_are_refused_by_name(study, people, column, mapping, message):
    recode(people, "lyon", column, mapping)
    with pytest.raises(ValueError, match=message):
        study(people, GROUP | {"covariates": ["sex", "age"]})


def test_other_codes_are_refused_and_other_units_noted(study, people):
    recode(people, "lyon", "group", str.upper)
    recode(people, "lyon", "age", lambda age: 12 * age)
    [note] = study(people, GROUP | {"covariates": ["age"]}).first.notes
    assert "'age' at 'lyon' are" in note
    people["sex"] = (people.sex == "m") + 1 * (people.site == "oslo")
    with pytest.raises(
        ValueError, match=r"code 'sex' differently.*'oslo' has \[1, 2\]"
    ):
        study(people, GROUP | {"covariates": ["sex"]})


def test_listed_levels_choose_groups_and_catch_a_spelling_at_the_site(study, people):
    test = {"column": "arm", "levels": {"arm": ["c", "a"]}}
    expected = pooled(f"{MEAN} ~ site + arm", people[people.arm != "b"])[1]
    assert_allclose(study(people, test).first.table.loc[0, COLUMNS], expected)
    recode(people, "oslo", "arm", {"a": "A", "b": "b", "c": "see"})
    with pytest.raises(ValueError, match=r"Site 'oslo'.*'see'.*lacks \['c'\]"):
        study(people, test)


def test_confounded_designs_are_refused_by_name(study, people):
    people["dose"] = people.site.map({"bern": 0.1, "lyon": 0.7, "oslo": 3.3})
    with pytest.raises(ValueError, match="site confounds 'dose'"):
        study(people, {"column": "dose", "continuous": True})
    people["ward"] = people.group.str[0]
    with pytest.raises(ValueError, match=r"follows from the covariates \['ward'\]"):
        study(people, GROUP | {"covariates": ["ward"]})
    people.loc[people.site != "lyon", "group"] = "control"
    assert "Only site 'lyon'" in study(people, GROUP).first.notes[0]
    people.loc[people.site == "lyon", "group"] = "patient"
    with pytest.raises(
        ValueError, match=r"site confounds 'group'.*'lyon' has..'patient'"
    ):
        study(people, GROUP)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"conditions": ["left"]}, "at least 2 conditions"),
        ({"conditions": ["left", "Left"]}, "Name each once"),
        ({"conditions": ["a", "b"], "continuous": True}, "need a column"),
        (GROUP | {"conditions": ["a", "b", "c"]}, "one or two conditions"),
        (GROUP | {"covariates": ["group"]}, "Name each once"),
        (GROUP | {"contrast": {"a": 0}}, "All weights"),
        (GROUP | {"levels": {"sex": ["f", "m"]}}, "levels gives.*'sex', but.*'group'"),
    ],
)
def test_a_test_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        PlannedTest(**keys)


def test_the_correction_counts_components_that_are_not_tested(study, people):
    def five(name, values):
        scores = np.stack([values, values, -values, np.sin(values), values**2], axis=-1)
        scores[..., 2] = np.nan
        return scores

    table = study(people, {"column": "group"}, score=five).first.table
    expected = multipletests(table["p_value"].fillna(1), method="holm")[1]
    expected[2] = np.nan
    np.testing.assert_allclose(table["p_corrected"], expected)
