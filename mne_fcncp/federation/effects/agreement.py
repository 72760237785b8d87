"""Whether the sites' designs fit together, which is settled before the fit."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.admission import (
    admit,
    silent_sites,
    taking_part,
    withheld,
)
from mne_fcncp.federation.effects.design import n_tested
from mne_fcncp.federation.effects.least_squares import invert, is_estimable
from mne_fcncp.federation.effects.legends import common_names, compare_legends
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.inputs.participants import level_key
from mne_fcncp.inputs.subjects import blame
from mne_fcncp.messaging.sums import Totals

# Noise goes with 1 / n_trials. If an effect on that is a larger share of its mean than
# these, the noise floor passes for an effect, and so does the noise that a fit follows.
FLOOR_MATTERS, FIT_MATTERS = 0.05, 0.1
# The floor shows sooner if the difference is systematic, and later if it is chance.
FLOOR_SHOWS, _MOST_BY_CHANCE = 0.01, 0.25

UNEQUAL_TRIALS = (
    "Fewer trials raise the noise floor, and that passes for an effect, so there are "
    "no p-values. Give phase coherence its single trials (Epochs), or equalise their "
    "numbers, as Epochs.equalize_event_counts does."
)
_BY_CHANCE = (
    "That is no more than chance would give, so the p-values stand. If it has a cause, "
    "such as more rejected trials in one group, pass the Epochs and not their tensor."
)
UNEQUAL_NOISE = (
    "The trial counts go with what is tested. That does not bias this measure, but a "
    "component that is only noise can follow the noisier side."
)


def counts_matter(imbalance: float, systematic: bool) -> bool:
    """Tell whether the numbers of trials call for scores without a noise floor."""
    return imbalance > (FLOOR_SHOWS if systematic else FLOOR_MATTERS)


def choose_basis(
    sources: Iterable[m.Source], imbalance: float, systematic: bool, fitted: bool
) -> tuple[m.Basis, str]:
    """Return what to score, and what to say of the floor that such scores have.

    ``systematic`` says whether the test itself can tell the counts apart.
    """
    kinds, hold_out = set(sources), fitted and imbalance > FIT_MATTERS
    if kinds == {"trials"}:
        return "even" if hold_out else "whole", ""
    if kinds == {"linear"} and hold_out:
        return "even", ""
    if kinds <= {"plain", "linear"}:
        return "tensor", ""
    if imbalance > (FLOOR_SHOWS if systematic else _MOST_BY_CHANCE):
        return "tensor", UNEQUAL_TRIALS
    return "tensor", _BY_CHANCE if imbalance > FLOOR_MATTERS else ""


def make_plans(
    tests: Sequence[PlannedTest], books: Mapping[str, m.Codebook]
) -> list[m.Plan]:
    """Return each test's coding, or raise `ValueError` naming the sites that differ."""
    by_test = zip(tests, admit(tests, books), strict=True)
    return [_agree(test, codings, silent_sites(books)) for test, codings in by_test]


def _agree(
    test: PlannedTest, codings: Mapping[str, m.Coding], silent: set[str]
) -> m.Plan:
    present = taking_part(codings)
    absent = [site for site in codings if site not in present]
    notes = [
        f"Site {site!r} has no subject with all that the test needs."
        for site in absent
        if codings[site].held_back == "nothing"
    ]
    levels = {}
    tested = None if test.kind == "average" else test.column
    for column in test.columns:
        with blame(f"Test {test.title!r}"):
            named = common_names(column, present, listed=column in test.levels)
            notes += compare_legends(column, present, named)
        codes = {s: c.numbers[column] for s, c in present.items() if s not in named}
        _check_numbers(test, column, named, codes)
        if column == tested and named and not _excused(codings):
            _check_confounding(test, named)
        if named:
            levels[column] = _common_levels(test, column, named)
        if column == tested and len(codings) > 1:
            mixed = [site for site, own in named.items() if len(own) > 1]
            notes += [
                f"Only site {site!r} has more than one group of {column!r} in the "
                "test, so the effect is that site's alone."
                for site in mixed * (len(mixed) == 1)
            ]
    if test.kind == "map" and len(groups := test.groups(levels)) > 2:
        raise ValueError(
            f"{where(test)}{test.column!r} has the groups {groups}, and the test of "
            "the whole map compares two. Choose them with levels."
        )
    return m.Plan(
        levels=levels,
        basis="tensor",
        biased=False,
        notes=notes,
        withheld=withheld(test, codings, silent),
        absent=absent,
    )


def _excused(codings: Mapping[str, m.Coding]) -> bool:
    """Tell whether a design may be poor only because sites hold subjects back."""
    return any(
        coding.held_back not in ("nothing", "counts") for coding in codings.values()
    )


def _check_numbers(
    test: PlannedTest,
    column: str,
    named: Mapping[str, list[str]],
    codes: Mapping[str, list[int]],
) -> None:
    if named and codes:
        raise ValueError(
            f"{where(test)}{column!r} holds numbers at the sites {list(codes)}, and "
            f"text at others: {_by_site(named)}. Code it in the same way at every site."
        )
    if all(codes.values()) and len({c for own in codes.values() for c in own}) > 2:
        raise ValueError(
            f"{where(test)}the sites code {column!r} differently: {_by_site(codes)}. "
            "Use the same codes at every site, or words."
        )


def _check_confounding(test: PlannedTest, named: Mapping[str, list[str]]) -> None:
    if len({level_key(level) for own in named.values() for level in own}) < 2:
        raise ValueError(
            f"{where(test)}{test.column!r} has one group only: {_by_site(named)}. The "
            "test needs two or more."
        )
    if all(len(own) < 2 for own in named.values()):
        raise ValueError(
            f"{where(test)}site confounds {test.column!r}, since no site has more than "
            f"one group: {_by_site(named)}. A difference between the groups cannot be "
            "told from one between the sites. Add a site that has both."
        )


def _common_levels(
    test: PlannedTest, column: str, named: Mapping[str, list[str]]
) -> list[str]:
    spellings: dict[str, str] = {}
    for own in named.values():
        for level in own:
            spellings.setdefault(level_key(level), level)
    if column in test.levels:
        return [level for level in test.levels[column] if level_key(level) in spellings]
    if 1 < max(map(len, named.values())) < len(spellings):
        raise ValueError(
            f"{where(test)}the sites spell {column!r} differently: {_by_site(named)}. "
            "Use the same words at every site, in the table or in the Levels of its "
            "participants.json. If these really are different categories, list them "
            "all in levels."
        )
    return [spellings[key] for key in sorted(spellings)]


def settle(
    test: PlannedTest,
    plan: m.Plan,
    totals: Totals,
    codings: Mapping[str, m.Coding],
    sources: Mapping[str, m.Source],
    fitted: bool,
) -> m.Plan:
    """Return the plan with its basis, or raise `ValueError` if there is no test."""
    if test.kind == "average":
        return plan
    fitted = fitted and test.kind == "component"
    xx, size, notes = totals["xx"], n_tested(test, plan.levels), list(plan.notes)
    one_group = test.has_groups and len(totals["groups"]) < 2
    if one_group or not is_estimable(xx, size):
        if not _excused(codings):
            raise ValueError(where(test) + _why_not(test, totals))
        return plan
    if test.has_groups and totals["groups"].min() < 2:
        groups = plan.levels[test.column or ""]
        sizes = dict(zip(groups, totals["groups"].astype(int).tolist(), strict=True))
        raise ValueError(
            f"{where(test)}the groups have the sizes {sizes}. Each needs two subjects "
            "or more. Check their spelling, or choose among them with levels."
        )
    inverse = invert(xx)[0]
    effects = inverse @ totals["x_noise"]
    residual = totals["noise_squares"] - np.vecdot(effects.T, totals["x_noise"].T)
    variances = np.outer(inverse.diagonal(), residual) / max(totals["n"] - len(xx), 1)
    systematic = bool((effects**2 > 4 * variances)[-size:].any())  # t is over 2
    effects = effects[-size:]
    if test.continuous:  # between subjects one deviation below and above the mean
        effects *= 2 * np.sqrt(xx[-1, -1] / totals["n"])
    noise = totals["noise"] / totals["n"]
    imbalance = float(np.ptp([0, *effects.ravel()]) / noise) if noise else 0.0
    present = [source for site, source in sources.items() if site not in plan.absent]
    basis, advice = choose_basis(present, imbalance, systematic, fitted)
    if test.kind != "component" and not counts_matter(imbalance, systematic):
        basis = "tensor"  # the measure that was asked for
    biased = advice == UNEQUAL_TRIALS
    if advice:
        notes.append(f"The trial counts go with what is tested. {advice}")
    elif basis == "tensor" and fitted and imbalance > FIT_MATTERS:
        notes.append(UNEQUAL_NOISE)
    return plan.model_copy(update={"basis": basis, "biased": biased, "notes": notes})


def _why_not(test: PlannedTest, totals: Totals) -> str:
    if not totals["n"]:
        return "no subject has all the conditions and columns that it needs."
    if not totals["xx"][-1, -1]:
        return (
            f"site confounds {test.column!r}, which is the same for all subjects of a "
            "site. Its effect cannot be told from a difference between the sites."
        )
    return (
        f"{test.column!r} is confounded: within sites it follows from the covariates "
        f"{test.covariates}, or its groups never meet at one site. Leave out the "
        "covariate, or choose among the groups with levels."
    )


def where(test: PlannedTest) -> str:
    """Return how a message about a test begins."""
    return f"Test {test.title!r}: "


def _by_site(values: Mapping[str, list]) -> str:
    return "; ".join(f"{site!r} has {own}" for site, own in values.items())
