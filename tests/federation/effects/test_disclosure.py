"""What leaves a site holds no subject's value and no small cell."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.cells import exposed
from mne_fcncp.messaging.policy import SUMMARIES
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.sums import Terms

GROUP, CONDITIONS = {"column": "group"}, {"conditions": ["left", "right"]}
TESTS = [CONDITIONS, GROUP, GROUP | {"covariates": ["age", "sex"]}]


def numbers_in(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [number for item in value for number in numbers_in(item)]
    if isinstance(value, np.ndarray | float) or type(value) is int:
        return np.ravel(value).tolist()
    return []


def named(run, site):
    return [reply for _, reply in run.sent[site] if not isinstance(reply, Terms)]


def smallest_cell(weights):
    """Return the fewest rows, up to three, that a combination isolates."""
    rank = np.linalg.matrix_rank(weights, 1e-8)
    for size in (1, 2):
        for rows in itertools.combinations(range(len(weights)), size):
            if np.linalg.matrix_rank(np.delete(weights, rows, 0), 1e-8) < rank:
                return size
    return 3


def weights_of_subjects(study, people, tests, min_cell):
    """Find how each of Bern's subjects moves all that it sends of linear sums."""
    n = np.sum(people.site == "bern")

    def one_at_a_time(name, values):
        scores = np.repeat(values[..., None], n + 1, axis=-1)
        if name == "bern":
            scores[range(n), 0, range(n)] += 1
        return scores

    run, found = study(people, *tests, min_cell=min_cell, score=one_at_a_time), []
    for _, reply in run.sent["bern"]:
        terms = reply.exact.items() if isinstance(reply, Terms) else ()
        found += [v.reshape(n + 1, -1) for k, v in terms if k.endswith(("xy", "sums"))]
        for summary in filter(None, getattr(reply, "summaries", [])):
            found.append([[getattr(own, "estimate", 0)] for own in summary.effects])
    sent = np.hstack(found)
    return sent[:-1] - sent[-1]


def one_age_missing(people):
    people.loc[2, "age"] = np.nan


def two_patients(people):
    people.loc[6:11, "group"] = "control"


def one_of_a_sex(people):
    people.loc[0:12, "sex"] = "f"


def sex_nearly_is_group(people):
    people.loc[0:13, "sex"] = ["f"] * 5 + ["m"] * 9


def one_other_age(people):
    people.loc[1:13, "age"] = 30.0


def four_subjects(people):
    people.loc[[0, 1, 2, 3, 8, 9, 10, 11, 12, 13], "site"] = "oslo"


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        one_age_missing,
        two_patients,
        one_of_a_sex,
        sex_nearly_is_group,
        one_other_age,
        four_subjects,
    ],
)
def test_no_combination_of_a_sites_sums_isolates_a_small_cell(study, people, spoil):
    spoil(people)
    weights = weights_of_subjects(study, people, TESTS, 3)
    assert np.abs(weights).sum(axis=1).astype(bool).sum() >= 4  # the analysis goes on
    assert smallest_cell(weights) == 3
    run = study(people, *TESTS, min_cell=3)
    assert any("Site 'bern' withheld" in line for line in run.results[2].withheld)
    assert all(result.table["p_value"].notna().all() for result in run.results)
    for summary in filter(None, named(run, "bern")[2].summaries):
        assert not {summary.n_subjects, *summary.groups.values()} & {1, 2}


def test_without_the_limit_the_same_search_finds_a_subject(study, people):
    one_age_missing(people)
    assert smallest_cell(weights_of_subjects(study, people, TESTS, 1)) == 1


@pytest.mark.parametrize("reserved", [(), ("bern", "lyon", "oslo")])
def test_all_that_a_site_sends_under_each_consent(study, people, reserved):
    people.loc[3, "group"] = "rare"
    run = study(people, *TESTS, min_cell=3, reserved=reserved)
    own = people[people.site == "bern"]
    values = [own.age, own.left, own.right, own.left - own.right]
    values.append(own[["left", "right", "rest"]].mean(axis=1))
    sent = numbers_in([reply.model_dump() for _, reply in run.sent["bern"]])
    assert len(sent) > 100
    assert not np.isclose(np.abs(sent)[:, None], np.abs(values).ravel(), 1e-9).any()
    assert "rare" not in repr(run.sent["bern"])
    figures = numbers_in([reply.model_dump() for reply in named(run, "bern")])
    asked = {
        e
        for pair in run.sent["bern"]
        for e in m.EFFECTS_MESSAGES.disclose(*pair).extras
    }
    assert bool(figures) == (SUMMARIES in asked) == (not reserved)
    # One subject is left out, and neither its number nor a mean may tell of it.
    assert {summary.n_subjects for summary in named(run, "bern")[2].summaries} <= {None}
    assert run.first.table["mean_left"].isna().all()
    assert run.first.table["q"].notna().all()


def test_a_site_with_a_small_group_still_compares_conditions(study, people):
    two_patients(people)
    conditions, groups = study(people, CONDITIONS, GROUP, min_cell=3).results
    assert conditions.table["n_subjects"].tolist() == [42, 42]
    expected = study(people[people.site != "bern"], GROUP).first.table
    assert_allclose(groups.table, expected)
    assert groups.by_site.loc[(0, "bern"), "status"] == "left out"


@pytest.mark.parametrize("resume", [False, True])
def test_two_tests_do_not_differ_by_one_site_that_withholds(study, people, resume):
    two_patients(people)
    run = study(people, CONDITIONS, GROUP, min_cell=3, reserved=["bern"], resume=resume)
    expected = study(people[people.site != "bern"], CONDITIONS, GROUP).results
    for result, others in zip(run.results, expected, strict=True):
        assert_allclose(result.table, others.table)
    assert "'bern' withheld all its subjects, since it gives" in run.first.withheld[0]
    assert not run.first.notes
    terms = [reply for _, reply in run.sent["bern"] if isinstance(reply, Terms)]
    assert not np.any(numbers_in([reply.exact for reply in terms]))


def test_sites_that_miss_the_same_test_hide_each_other(study, people):
    people.loc[people.site != "oslo", "mood"] = np.nan
    mood = {"column": "mood", "continuous": True}
    run = study(people, CONDITIONS, mood, min_cell=3, reserved=["bern", "lyon"])
    assert [result.table["n_subjects"][0] for result in run.results] == [42, 15]
    assert "it will be left out of these too" in run.sites["bern"].preview()[-1]


def test_a_site_refuses_tests_whose_totals_would_give_it_away(study, people):
    site = study(people, CONDITIONS, CONDITIONS, reserved=["bern"]).sites["bern"]
    site.set_state(site.get_state() | {"step": 1})
    present = [["bern", "lyon", "oslo"], ["lyon", "oslo"]]
    with pytest.raises(ProtocolError, match="would give this site's own away"):
        site.handle(m.Tally(levels=[{}, {}], present=present))


@pytest.mark.parametrize("sites", [["bern", "lyon"], ["bern", "lyon", "oslo"]])
def test_a_test_that_the_limit_empties_leaves_the_others(study, people, sites):
    people["group"] = np.where(people.index.isin([0, 1, 20]), "patient", "control")
    people = people[people.site.isin(sites)]
    tests = CONDITIONS, GROUP, GROUP | {"covariates": ["age"]}
    conditions, *groups = study(people, *tests, min_cell=3).results
    assert conditions.table["p_value"].notna().all()
    for result in groups:
        assert result.table["p_value"].isna().all()
        [reason] = result.withheld
        assert reason.startswith("Each of the sites 'bern', 'lyon' withheld all its")
        assert (result.method, result.notes) == ("The test was not run.", [])
        assert "No component" in result.plot(show=False).axes[0].texts[0].get_text()


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("others", [["lyon"], ["lyon", "pisa"]])
def test_totals_by_group_do_not_show_sites_of_one_group(study, people, others, resume):
    people.loc[people.site == "bern", "group"] = "patient"
    people.loc[people.site == "lyon", "group"] = "control"
    people.loc[14:19, "site"] = others[-1]
    tests = CONDITIONS, GROUP
    run = study(people, *tests, min_cell=3, reserved=["bern", *others], resume=resume)
    conditions, groups = run.results
    assert conditions.table["n_subjects"].tolist() == [42, 42]
    oslo = study(people[people.site == "oslo"], GROUP).first.table
    assert_allclose(groups.table[oslo.columns], oslo)
    [reason] = groups.withheld
    assert "'bern', 'lyon'" in reason and "since it has one group" in reason
    terms = [reply for _, reply in run.sent["bern"] if isinstance(reply, Terms)]
    assert not np.any(numbers_in([m.totals_of(reply.exact, 1) for reply in terms]))


def test_sites_of_the_same_one_group_hide_each_other(study, people):
    people.loc[people.site != "oslo", "group"] = "control"
    run = study(people, GROUP, reserved=["bern", "lyon"])
    assert run.first.table["n_subjects"].tolist() == [42, 42]
    assert "totals by group" not in repr(run.first)
    assert "may be left out of this test" in run.sites["bern"].preview()[-1]


def test_a_group_that_shows_in_the_totals_is_not_called_withheld(study, people):
    people.loc[people.site == "lyon", "group"] = "control"
    run = study(people, GROUP, reserved=["bern", "lyon"])
    assert run.first.withheld[0].startswith("Site 'bern' has a group that no other")
    assert "can follow from the totals by group" in run.sites["bern"].preview()[-1]


def test_one_site_that_withholds_is_not_given_away_by_the_others(study, people):
    run = study(people, GROUP, reserved=["lyon"])
    assert not numbers_in([reply.model_dump() for reply in named(run, "bern")])
    assert "No site's own effect" in run.first.withheld[0]
    assert_allclose(run.first.table["q"], study(people, GROUP).first.table["q"])


def test_a_total_of_one_site_needs_its_consent_to_summaries(study, people):
    blind = ["bern", "oslo"]
    assert study(people, GROUP, blind=blind).first.table["p_value"].notna().all()
    result = study(people, GROUP, blind=blind, reserved=["lyon"]).first
    assert result.table["n_subjects"].tolist() == [42, 0]
    assert "Component 1 is not tested" in result.withheld[0]


def test_the_preview_counts_what_is_missing_and_held_back(study, people):
    one_age_missing(people)
    lines = study(people, *TESTS, min_cell=3).sites["bern"].preview()
    text = "\n".join(lines)
    assert "group: 'control' 6, 'patient' 8" in text
    assert text.count("13 of 14") == 3
    assert text.count("Held back: 1") == 2
    assert "Left out for lack of 'age': 1" in text


def test_the_search_for_small_cells_agrees_with_trying_all():
    rng, sizes = np.random.default_rng(0), []
    for _ in range(100):
        columns = np.column_stack([np.ones(10), rng.random((10, 2)) < rng.random(2)])
        sizes.append(exposed(columns, 3).sum() or 3)
        assert sizes[-1] == smallest_cell(columns)
    assert set(sizes) == {1, 2, 3}


def test_a_large_least_cell_is_searched_to_the_end():
    rng = np.random.default_rng(0)
    others = [np.ones(60), rng.random(60), np.arange(60) % 2]
    for size, expected in ((10, 0), (9, 9)):
        assert (
            exposed(np.column_stack([*others, np.arange(60) < size]), 10).sum()
            == expected
        )
