"""JointNCP from top to bottom, in the steps of docs/joint-method.md.

This is the coordinator's side. It sees the sites' layouts, and otherwise only totals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint import responses, rules
from mne_fcncp.federation.joint.descent import Descent
from mne_fcncp.federation.joint.layout import agree
from mne_fcncp.federation.joint.responses import Searches, StandIns
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.joint.starts import (
    N_PROBES,
    random_profiles,
    search_directions,
    swapped,
)
from mne_fcncp.messaging.procedure import Steps, ask, ask_totals
from mne_fcncp.solvers.evidence import CUMULANTS
from mne_fcncp.solvers.model import Matrix, Stack
from mne_fcncp.solvers.starts import SEARCH_TOL
from mne_fcncp.tensors.loadings import balance

# The most sweeps of the descents that lead up to the last. They only need to show where
# a model is going, and they keep a whole analysis under 1,500 exchanges.
_SEARCH_SWEEPS, _MERGE_SWEEPS, _START_SWEEPS, _PROBE_SWEEPS = 20, 12, 60, 10


@dataclass(frozen=True)
class Study:
    """The settings, the sites' common layout, and the norms of their data by kind."""

    settings: JointSettings
    arrangement: m.Arrange
    norms: dict[str, float]

    @property
    def has_floor(self) -> bool:
        """Whether noise leaves a floor in the tensors, as it does unless signed."""
        return not self.arrangement.layout.signed

    def random(self, rank: int, n_models: int, stream: int) -> list[Stack]:
        """Draw starts. Each use has a ``stream`` of random numbers of its own."""
        rng = np.random.default_rng([self.settings.random_state, stream])
        return random_profiles(rank, n_models, self.arrangement.layout.axes, rng)

    def descent(
        self,
        data: m.Data,
        profiles: list[Stack],
        n_sweeps: int,
        directions: Matrix | None = None,
    ) -> Descent:
        """Return sweeps over ``data`` from ``profiles``, until they roughly settle.

        Without ``directions``, loadings are free if the data are signed.
        """
        if directions is None:
            directions = np.full(profiles[0].shape[:2], float(self.has_floor))
        norm = self.norms["searched" if data == "panels" else "whole"]
        tol, limit = max(self.settings.tol, SEARCH_TOL), self.settings.max_iter
        return Descent(data, norm, profiles, directions, tol, min(n_sweeps, limit))


def analyse(settings: JointSettings) -> Steps[tuple[m.Arrange, m.Finish]]:
    """Run the whole method. Returns the two requests that hold its result."""
    study = yield from match_axes(settings)
    searches = yield from search(study)
    if settings.n_components == "auto":
        fit, counts = yield from fit_responses(study, searches)
        others: list[list[Stack]] = []
    else:
        fit, others = yield from fit_rank(study, settings.n_components)
        counts = {}
    finish = yield from conclude(study, fit, searches, counts, others)
    yield from ask(finish, m.Done)
    return study.arrangement, finish


def match_axes(settings: JointSettings) -> Steps[Study]:
    """Agree on the common channels, and add up the size of the data."""
    # Step 1: match the sites' channels.
    arrangement = agree((yield from ask(m.Describe(), m.Layout)))
    energies = yield from ask_totals(arrangement, whole=(), searched=(), held_out=())
    norms = {name: math.sqrt(energy.clip(0)) for name, energy in energies.items()}
    if not norms["whole"]:
        raise ValueError(
            "The tensors are all zero on the channels that the sites have in "
            "common. Check the recordings and the picked channels."
        )
    if settings.n_components == "auto" and not all(norms.values()):
        raise ValueError(
            "n_components='auto' fits a part of the data and tests on the rest, so it "
            "needs four trials in a condition or, without single trials, two "
            "subjects at a site. Give n_components a number."
        )
    return Study(settings, arrangement.checked(), norms)


def search(study: Study) -> Steps[Searches]:
    """Search parts of the data, and test what is found on the rest."""
    # Step 2: each search fits its own part of the data, from its own start.
    signs = search_directions(study.settings.n_components, signed=not study.has_floor)
    profiles = study.random(len(signs), rules.N_SEARCHES, stream=0)
    if not all(study.norms.values()):
        return Searches.empty(profiles)
    # Parts of the trials are unbiased, but a ready tensor may have a floor.
    background = study.has_floor and not study.arrangement.layout.has_trials
    directions = np.tile(signs, (rules.N_SEARCHES, 1))
    descent = study.descent("panels", profiles, _SEARCH_SWEEPS, directions)
    yield descent.beside_background() if background else descent

    # Step 3: the sites test each component on what its search has left out.
    profiles, directions, weights = descent.strongest_first()
    request = m.Validate(norm=descent.norm, profiles=profiles, directions=directions)
    shapes = dict.fromkeys(CUMULANTS, weights.shape)
    totals = yield from ask_totals(request, **shapes)
    own = np.s_[:, int(background) :]
    p_values = np.minimum(responses.p_values_of(totals)[own] * len(signs), 1)
    return Searches([p[own] for p in profiles], directions[own], weights[own], p_values)


def fit_responses(study: Study, searches: Searches) -> Steps[tuple[Descent, dict]]:
    """Fit one component to each response: this is ``"auto"``.

    Also returns, for each rank on the way, how many components were distinct.
    """
    # Step 4: keep what most searches have confirmed.
    profiles, directions = responses.vote(searches)
    counts = {searches.rank: (searches.usual_count(), profiles[0].shape[1])}

    # Step 5: fit these to all trials, and merge twins until none is left.
    while rank := directions.size:
        trial = to_all_trials(study, profiles, directions, _MERGE_SWEEPS)
        yield trial
        profiles, directions = responses.merge_twins(trial)
        counts[rank] = rank, directions.size
        if directions.size == rank:
            break

    # Step 6: fit to the end.
    fit = to_all_trials(study, profiles, directions, study.settings.max_iter // 2)
    return (yield from converge(study, fit)), counts


def to_all_trials(
    study: Study, profiles: list[Stack], directions: Matrix, n_sweeps: int
) -> Descent:
    """Return a fit of responses to every subject, in which they stay what they are."""
    fit = study.descent("rough", profiles, n_sweeps, directions)
    if study.has_floor or not directions.size:
        return fit.beside_background().holding_strays()
    # In dB, subjects differ by more than a response's size, and would pull its profiles
    # their way. The mean of the searches, which fitted means, is the better estimate.
    return fit.holding_all()


def fit_rank(study: Study, rank: int) -> Steps[tuple[Descent, list[list[Stack]]]]:
    """Find the model of a given rank that has the least error.

    Also returns where the other starts led.
    """
    # Step 4: keep the best of several starts.
    profiles = study.random(rank, study.settings.n_init, stream=1)
    starts = study.descent("rough", profiles, _START_SWEEPS)
    yield starts
    best, *others = starts.best_first()

    # Step 5: try to put a pattern that is unexplained in place of a spare component.
    probes = study.random(N_PROBES, 1, stream=2)
    both = [np.hstack(pair) for pair in zip(best, probes, strict=True)]
    probed = study.descent("rough", both, _PROBE_SWEEPS).after(starts)
    yield probed.holding_first(rank)
    swaps = study.descent("rough", swapped(probed, rank), _START_SWEEPS)
    yield swaps.after(probed)

    # Step 6: fit to the end.
    fit = study.descent("rough", swaps.best_first()[0], study.settings.max_iter // 2)
    return (yield from converge(study, fit.after(swaps))), others


def converge(study: Study, rough: Descent) -> Steps[Descent]:
    """Sweep to the user's tolerance, on compressed maps and then on the data."""
    yield rough.until(study.settings.tol)
    exact = rough.on_exact_data(study.settings.max_iter - len(rough.history))
    yield exact
    return exact


def conclude(
    study: Study,
    fit: Descent,
    searches: Searches,
    counts: dict[int, tuple[int, int]],
    other_starts: Sequence[list[Stack]],
) -> Steps[m.Finish]:
    """Judge the components, and ask each site where they are present."""
    # Step 7: see how many searches found each, and whether one subject carries it.
    norm, first = study.norms["whole"], int(fit.background)
    each = (len(fit.energies[0]) - first,)
    request = m.Weigh(norm=norm, profiles=fit.profiles, background=fit.background)
    signs = {"signs": (2, *each)} if study.arrangement.layout.signed else {}
    weighed = yield from ask_totals(request, energy=each, loss=(), **signs)
    (components,) = fit.best_first()
    found = responses.stand_ins(components, fit.directions[0, first:], searches)
    uneven, in_others = yield from appraise(study, weighed["energy"], found)
    one_subject = uneven & (~in_others | responses.is_flat(components))
    scores = found.scores() | {"energy": weighed["energy"]}
    if signs:
        scores |= {"balance": balance(weighed["signs"]), "cancelled": fit.cancelled()}
    scores |= {"carriers": one_subject, "uneven": uneven & ~one_subject}
    scores["restart_stability"] = responses.stability(components, other_starts)
    reported = np.full(each, True)
    if study.settings.n_components == "auto":
        reported = responses.is_majority(scores["found"]) & ~one_subject

    # Step 8: the sites test the reported components, on each search's stand-ins.
    order = np.lexsort((-scores["energy"], reported))  # those set aside come first
    n_apart, n_reported = int((~reported).sum()), int(reported.sum())
    kept = order[n_apart:]
    conclusion = m.Conclusion(
        norm=norm,
        profiles=[p[:, [*range(first), *(first + order)]] for p in fit.profiles],
        background=fit.background,
        held_out=found.profiles,
        stand_ins=found.rows[kept].tolist(),
        level=rules.LEVEL / max(n_reported * len(study.arrangement.rows), 1),
    )
    ranks = sorted(counts)
    n_reproducible, n_responses = np.reshape([counts[r] for r in ranks], (-1, 2)).T
    columns = {
        "rank": ranks,
        "n_reproducible": n_reproducible,
        "n_responses": n_responses,
    }
    return m.Finish(
        conclusion=conclusion,
        scores=_listed({name: score[kept] for name, score in scores.items()}),
        apart=_listed({name: score[order[:n_apart]] for name, score in scores.items()}),
        ranks=_listed(columns),
        history=fit.history,
        relative_error=math.sqrt(weighed["loss"].clip(0)),
        converged=fit.converged,
    )


def appraise(
    study: Study, energy: np.ndarray, found: StandIns
) -> Steps[tuple[np.ndarray, np.ndarray]]:
    """Tell where one subject has half the energy, and where others confirm."""
    request = m.Appraise(
        norm=study.norms["searched"] or 1.0,
        energy=energy,
        held_out=found.profiles,
        stand_ins=found.rows.tolist(),
    )
    shapes = dict.fromkeys(CUMULANTS, found.rows.shape)
    totals = yield from ask_totals(request, carriers=energy.shape, **shapes)
    in_others = responses.majority_p_values(responses.p_values_of(totals))
    return totals["carriers"] > 0, in_others < rules.LEVEL


def _listed(columns: dict) -> dict[str, list[float]]:
    """Return the columns that have values, as a message holds them."""
    return {
        name: [float(value) for value in values]
        for name, values in columns.items()
        if not np.isnan(values).any()
    }
