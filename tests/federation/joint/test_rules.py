"""Each number in rules.py lies between two cases that it has to tell apart."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from mne_fcncp import JointNCP
from mne_fcncp.federation.joint import presence, responses
from mne_fcncp.federation.joint.site_data import LEFT_OUT_GROUPS, SiteData, left_out
from mne_fcncp.solvers.evidence import Evidence
from mne_fcncp.tensors.folds import Folds

AXIS = np.arange(100.0)


def bump(centre, width=10):
    """A profile of unit norm, with this full width at half height."""
    values = 0.5 ** ((2 * (AXIS - centre) / width) ** 2)
    return values / np.linalg.norm(values)


def model(*centres):
    """One model, with a component for each (channel, frequency, time) of centres."""
    return [np.array([[bump(c) for c in mode]]) for mode in zip(*centres, strict=True)]


def n_left(profiles, subjects, second=1):
    fit = SimpleNamespace(
        background=False,
        best_first=lambda: [profiles],
        overlaps=np.array([[[1, subjects], [subjects, 1]]]),
        energies=np.array([[2.0, 1.0]]),
        directions=np.array([[1, second]]),
    )
    return responses.merge_twins(fit)[1].size


def searches(centre, p_values):
    profiles = [np.repeat(stack, 8, axis=0) for stack in model(centre)]
    return responses.Searches(
        profiles, *np.ones((2, 8, 1)), np.reshape(p_values, (8, 1))
    )


@pytest.mark.parametrize(("delay", "expected"), [(7.5, 1), (10, 2)])
def test_a_response_that_is_later_by_its_width_in_other_people_is_another(
    delay, expected
):
    assert n_left(model((50, 50, 50), (50, 50, 50 + delay)), 0) == expected


@pytest.mark.parametrize(("delay", "expected"), [(3, 1), (7.5, 2)])
def test_a_decrease_and_an_increase_are_twins_only_if_they_are_one_pattern(
    delay, expected
):
    assert n_left(model((50, 50, 50), (50, 50, 50 + delay)), 0, -1) == expected


@pytest.mark.parametrize(("subjects", "expected"), [(0.9, 1), (0.7, 2)])
def test_head_and_tail_are_one_response_if_the_same_people_have_them(
    subjects, expected
):
    assert n_left(model((50, 50, 40), (50, 50, 60)), subjects) == expected


@pytest.mark.parametrize(
    ("p_values", "expected"),
    [([0.04] * 5 + [1] * 3, 1), ([1e-9] * 4 + [1] * 4, 0), ([0.06] * 8, 0)],
)
def test_most_searches_must_confirm_a_response(p_values, expected):
    assert responses.vote(searches((50, 50, 50), p_values))[1].size == expected


@pytest.mark.parametrize("signed", [False, True])
def test_presence_keeps_its_level_though_the_searches_share_trials(signed, monkeypatch):
    """At worst, a component is a single point: here, each is one channel of noise."""
    n_rows, n_cases, rng = 4, 100, np.random.default_rng(0)
    counts, spline = np.ones((n_rows, 16, n_cases)), np.ones((1, 1))
    profiles = [np.tile(np.eye(n_cases), (8, 1, 1)), *np.ones((2, 8, n_cases, 1))]
    stand_ins = np.repeat(np.arange(n_cases)[:, None], 8, axis=1)
    evidence = [
        Folds(*[None] * 3, sums, counts, spline, spline).evidence(
            profiles, LEFT_OUT_GROUPS
        )
        for sums in rng.standard_normal((10, n_rows, 16, 2 - signed, n_cases, 1, 1))
    ]

    def rate():
        found = [presence.in_searches(e, profiles, stand_ins, signed) for e in evidence]
        return np.mean(np.less(found, 0.05))

    assert 0 < rate() <= 0.05
    monkeypatch.setattr(presence, "_N_TESTS_OF_A_TERM", 1)
    assert rate() > 0.08


@pytest.mark.parametrize(("offset", "share"), [(2.5, 1), (3.5, 0)])
def test_a_search_has_found_a_component_if_it_is_close_in_every_mode(offset, share):
    found = searches((50 + offset,) * 3, np.zeros(8))
    scores = responses.stand_ins(model((50, 50, 50)), np.ones(1), found).scores()
    assert scores["found"] == [share]


def test_a_faulty_electrode_is_flat_and_a_broad_response_is_not():
    maps = np.array([[bump(50, 90), bump(50, 30)]])
    assert responses.is_flat([maps, maps, maps]).tolist() == [True, False]


def test_every_trial_and_subject_is_left_out_equally_often():
    assert LEFT_OUT_GROUPS.sum(axis=0).tolist() == [2] * 16
    assert len({tuple(search) for search in LEFT_OUT_GROUPS}) == 8
    for n_subjects in range(2, 12):
        out = left_out(n_subjects, 2)
        assert (out.sum(axis=0) == 4).all()
        assert out.any(axis=1).all() and not out.all(axis=1).any()


def test_a_panel_weakens_one_subjects_artifact_and_is_no_whole_site():
    def searched_share(values):
        tensor = xr.DataArray(values, dims=["subject", "channel", "frequency", "time"])
        data = SiteData(tensor, None, np.ones(2, bool))
        panels, energies = data.tensor("panels")
        return panels.shape[0], energies.mean() / (data.energy / 2)  # it sees half

    everyone, one = np.ones((2, 60, 2, 3, 3))
    one[1:] = 0
    assert searched_share(everyone) == (20, pytest.approx(1, rel=0.1))
    assert searched_share(one)[1] < 0.75


def test_auto_has_room_for_ten_responses():
    rng = np.random.default_rng(0)
    loadings = rng.uniform(1, 2, (2, 6, 10))
    maps = np.kron(np.eye(10), [1, 2, 1])
    values = np.einsum("snr,rc,rf,rt->sncft", loadings, np.eye(10), maps, maps)
    values += 0.01 * rng.random(values.shape)
    assert JointNCP(tol=1e-4, random_state=0).fit(list(values)).n_components_ == 10


def test_a_site_must_reach_a_third_of_a_maps_peak_or_so():
    verdicts = presence.verdicts(100, np.ones(2), np.array([0.2, 0.4]), 0.01)
    assert verdicts == [presence.NOT_MEASURABLE, presence.NOT_FOUND]


@pytest.mark.parametrize(("leak", "present"), [(0.2, False), (0.35, True)])
def test_what_a_neighbour_leaks_is_not_presence(leak, present):
    profiles = model((50, 50, 50), (50, 50, 57))
    overlap = profiles[2][0, 0] @ profiles[2][0, 1]
    scores, ones = np.array([[[1e3], [1e3 * leak * overlap]]]), np.ones((1, 2, 1))
    evidence = Evidence(scores, ones, scores, ones, 0 * ones)
    assert (presence.p_values_of(evidence, profiles)[0] < 0.01).tolist() == [
        True,
        present,
    ]
