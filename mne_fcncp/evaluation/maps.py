"""From the totals of the subjects' maps to grand averages and whole-map tests."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.evaluation.effects import NOT_RUN
from mne_fcncp.federation.effects.coordinator import EffectsCoordinator
from mne_fcncp.federation.effects.design import all_conditions
from mne_fcncp.federation.effects.messages import Plan
from mne_fcncp.federation.effects.site import EffectsSite
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.federation.maps.axes import CommonAxes
from mne_fcncp.federation.maps.coordinator import MapsCoordinator
from mne_fcncp.federation.maps.procedure import Found
from mne_fcncp.federation.maps.site import MapsSite
from mne_fcncp.inputs.channels import quoted
from mne_fcncp.solvers.whole_map import Moments
from mne_fcncp.tensors.labelled import is_change, label_tensor
from mne_fcncp.tensors.modes import find_labels

_TOO_SMALL = (
    "The sites have too few subjects for a calibrated test of the whole map, so there "
    "is no p-value. Test a region, or add subjects."
)


def conclude(
    effects: EffectsCoordinator | EffectsSite, maps: MapsCoordinator | MapsSite
) -> list[Comparison | Averages]:
    """Return a finished party's averages and tests of the map, in their order."""
    assert maps.outcome is not None
    pairs = zip(effects.tests, effects.outcome.plans, strict=True)
    mapped = [(test, plan) for test, plan in pairs if test.has_maps]
    results: list[Comparison | Averages] = []
    for number, (test, plan) in enumerate(mapped):
        withheld = plan.withheld + _withheld(plan, maps.axes, maps.outcome.lone[number])
        plan = plan.model_copy(update={"withheld": withheld})
        build = _averages if test.kind == "average" else _comparison
        results.append(build(test, plan, maps.axes, maps.outcome.found[number]))
    return results


def _withheld(plan: Plan, axes: CommonAxes, lone: np.ndarray) -> list[str]:
    sentences = [
        f"Site {site!r} withheld some electrodes, of a few subjects or of all, since "
        "those who have them or lack them would be a small cell."
        for site, own in axes.sites.items()
        if own.rare and site not in plan.absent
    ]
    if axes.cap and lone.any():
        sentences.append(
            f"The electrodes {quoted(np.array(axes.cap.names)[lone])} are withheld: "
            "their totals would be those of one site, which gives no summaries."
        )
    return sentences


def _unmatched(plan: Plan, axes: CommonAxes) -> list[str]:
    return [
        f"Site {site!r} is left out, since it has no electrode in common with another."
        for site, own in axes.sites.items()
        if own.cap and site not in plan.absent and (axes.channels[site] < 0).all()
    ]


def unlike_conditions(by_site: Mapping[str, list[str]], so: str) -> list[str]:
    """Name each site that lacks a condition of the others, and say what follows."""
    names = np.array(all_conditions(by_site.values()))
    return [
        f"Site {site!r} lacks {quoted(lacking)} of the other sites' conditions, so {so}"
        for site, own in by_site.items()
        if own and (lacking := names[find_labels(names, own) < 0].tolist())
    ]


def _averages(
    test: PlannedTest, plan: Plan, axes: CommonAxes, found: Found | None
) -> Averages:
    groups = test.groups(plan.levels)
    pairs = [(condition, group) for condition in axes.conditions for group in groups]
    members = np.eye(len(pairs))  # of each cell, the summed cells that it consists of
    if test.column:
        whole = np.repeat(np.eye(len(axes.conditions)), len(groups), axis=1)
        pairs = [(condition, "") for condition in axes.conditions] + pairs
        members = np.vstack([whole, members])
    cells = pd.DataFrame(pairs, columns=["condition", "group"], dtype=object)
    cells.index = pd.Index(_cell_names(pairs), name="cell")
    cells["n_subjects"] = np.rint(members @ found.sizes).astype(int) if found else 0
    filled = cells["n_subjects"].to_numpy() > 0
    cells, members = cells[filled], members[filled]

    measured = axes.measured
    labels = {
        "statistic": ["mean", "standard_error"],
        "cell": cells.index.tolist(),
        "channel": axes.cap.names if axes.cap else [],
        "frequency": measured.freqs,
        "time": measured.times,
    }
    maps, erps = np.empty((2, 0, *axes.shape)), None
    counts = np.empty((0, axes.shape[0]))
    if found:
        maps, counts = _estimates(found.maps, members), members @ found.maps.counts.T
    if found and found.erps:
        of_erps = labels | {"time": axes.samples}
        del of_erps["frequency"]
        erps = label_tensor(_estimates(found.erps, members)[..., 0, :], of_erps, "ERP")
    is_power = "power" in measured.measure.casefold()
    unlike = unlike_conditions(
        {site: own.conditions for site, own in axes.sites.items()},
        "it is not in those averages. If only the names differ, rename the events.",
    )
    return Averages(
        _maps=label_tensor(maps, labels, measured.measure),
        _erps=erps,
        _info=axes.cap.info() if axes.cap else None,
        cells=cells,
        counts=pd.DataFrame(
            np.rint(counts).astype(int), cells.index, labels["channel"]
        ),
        measure=measured.measure,
        unit="dB" if measured.signed else "power" * is_power,
        notes=plan.notes + _unmatched(plan, axes) + unlike,
        withheld=plan.withheld,
    )


def _cell_names(cells: Sequence[tuple[str, str]]) -> list[str]:
    """Join condition and group as MNE's tags are joined, unless that name is taken."""
    names: list[str] = []
    for condition, group in cells:
        name = f"{condition}/{group}" if group else condition
        names.append(f"{condition} (group {group})" if name in names else name)
    return names


def _estimates(moments: Moments, members: np.ndarray) -> np.ndarray:
    """Return the mean and error of sums of cells, (2, n_cells, n_channels, ...)."""
    joined = Moments(*(np.tensordot(members, field, (1, 1)) for field in moments))
    return np.stack(joined.estimate())


def _comparison(
    test: PlannedTest, plan: Plan, axes: CommonAxes, found: Found | None
) -> Comparison:
    notes, method, maps = plan.notes + _unmatched(plan, axes), NOT_RUN, None
    adding = [s for s, own in axes.channels.items() if (own >= 0).any()]
    row = {"kind": "map", "n_subjects": 0, "n_sites": len({*adding} - {*plan.absent})}
    statistic = p_value = np.nan
    levels = test.compared(plan.levels)
    if found:
        maps, statistic = _estimate_and_t(found.maps, axes), found.statistic
        p_value = np.nan if plan.biased else found.p_value
        notes += [_TOO_SMALL] * bool(np.isnan(found.p_value))
        row["n_subjects"] = round(found.sizes[0])
        method = _method(test, plan, levels, across=len(axes.sites) > 1)
    results = {"statistic": statistic, "p_value": p_value, "p_corrected": p_value}
    table = pd.DataFrame([row | results], pd.Index(["map"]))
    return Comparison(
        table if len(axes.sites) > 1 else table.drop(columns="n_sites"),
        None,
        method,
        test.title,
        notes=notes,
        withheld=plan.withheld,
        maps=maps,
        _in_decibels=is_change(axes.measured.measure),
        _design=test.described(levels),
    )


def _estimate_and_t(moments: Moments, axes: CommonAxes) -> xr.Dataset | None:
    assert axes.cap is not None
    estimate, error = (values[:, 0] for values in moments.estimate())
    t = estimate / np.where(error > 0, error, np.nan)
    measured, known = axes.measured, np.isfinite(estimate).any(axis=(1, 2))
    labels = {
        "channel": axes.cap.names,
        "frequency": measured.freqs,
        "time": measured.times,
    }
    maps = {
        name: label_tensor(values, labels, measured.measure, axes.cap.info())
        for name, values in {"estimate": estimate, "t": t}.items()
    }
    dataset = xr.Dataset(maps, attrs={"measure": measured.measure})
    return dataset.isel(channel=known) if known.any() else None


def _method(test: PlannedTest, plan: Plan, levels: list[str], across: bool) -> str:
    tested = test.outcome
    if test.column:
        groups = f" ({' minus '.join(levels)})" * bool(levels)
        tested = f"the effect of {test.column}{groups} on {tested}"
    nuisance = ["an intercept"] * (not test.within) + test.covariates
    fitted = f", with {' and '.join(nuisance)} fitted" + " within each site" * across
    sentences = [
        f"The whole map of {tested} was tested by the agreement between subjects' "
        "smoothed maps, a U statistic (Chen and Qin, 2010) whose p-value is from a "
        "gamma law" + fitted * ((across and bool(nuisance)) or bool(test.covariates)),
        "The test shows that there is an effect, and not where: the maps of the "
        "estimate and of t (least squares) are descriptive",
    ]
    if plan.basis != "tensor":
        sentences.append(
            "Since trial counts are unequal, the maps are of unclipped pairwise phase "
            "consistency"
        )
    return ". ".join(sentences) + "."
