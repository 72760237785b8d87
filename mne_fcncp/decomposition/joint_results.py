"""From the state of a finished joint run to the attributes and tables of `JointNCP`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from mne.utils import logger

from mne_fcncp.decomposition import conversion
from mne_fcncp.decomposition.components import Components
from mne_fcncp.decomposition.joint_scoring import (
    conclusion_of,
    label_loadings,
    site_table,
)
from mne_fcncp.decomposition.labelling import (
    fitted_measure,
    make_components,
    tell_if_dominated,
)
from mne_fcncp.federation.joint import presence
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.layout import on_own_axes, own_modes, tell_matches
from mne_fcncp.federation.joint.loadings import peak_values
from mne_fcncp.federation.joint.rules import LEVEL, N_SEARCHES, PANEL_SIZE, SAME
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.progress import warn
from mne_fcncp.solvers.model import row_norms, unit_rows
from mne_fcncp.solvers.starts import DEAD_WEIGHT
from mne_fcncp.tensors.labelled import is_change, is_signed
from mne_fcncp.tensors.loadings import (
    CANCELLED,
    NOT_REPRODUCED,
    ONE_SUBJECT,
    OPPOSITE,
    UNEVEN,
    directions,
)
from mne_fcncp.tensors.modes import public_name

if TYPE_CHECKING:
    from mne_fcncp.decomposition.joint import JointNCP


def fitted_attributes(
    measure: Any, party: JointCoordinator | JointSite, sites: Sequence[JointSite]
) -> dict[str, Any]:
    """Return what any ``party`` to a run knows, and what the ``sites`` at hand do."""
    layout, outcome = party.arrangement.layout, party.outcome
    conclusion, modes = outcome.conclusion, list(map(public_name, layout.axes))
    reported, rank = conclusion.reported, len(conclusion.stand_ins)
    names = list(
        dict.fromkeys([*(site.name for site in sites), *party.arrangement.rows])
    )
    tables = dict.fromkeys(names, site_table([presence.KEPT] * rank))
    components, loadings = {}, {}
    for site in sites:
        found = site.findings
        own = on_own_axes(conclusion.profiles, site.arrangement.rows[site.name])
        profiles = [profile[0, reported] for profile in own]
        peaks = label_loadings(site.tensor, peak_values(found.loadings, profiles))
        corrected = found.p_values * LEVEL / conclusion.level
        tables[site.name] = site_table(found.verdicts, corrected, peaks, found.coverage)
        index = pd.MultiIndex.from_product([peaks.indexes[m] for m in peaks.dims[:-1]])
        loadings[site.name] = pd.DataFrame(
            peaks.to_numpy().reshape(len(index), rank),
            index,
            pd.RangeIndex(rank, name="component"),
        )
        components[site.name] = _components(site, [found.maps, *profiles[1:]], measure)
    tell_matches(party.arrangement, {site.name: site.tensor for site in sites})
    _announce(outcome.scores["energy"], layout.has_trials)
    carriers = [*outcome.scores["carriers"], *outcome.apart.get("carriers", [])]
    tell_if_dominated(type(measure).__name__, np.greater(carriers, 0))
    evidence = pd.DataFrame(outcome.ranks, dtype=int)
    return {
        "n_components_": rank,
        "shared_": {
            mode: profile[0, reported].T.copy()
            for mode, profile in zip(modes, conclusion.profiles, strict=True)
        },
        "coords_": dict(zip(modes, map(np.array, layout.axes.values()), strict=True)),
        "info_": layout.cap and layout.cap.info(),
        "by_site_": pd.concat(tables, names=["site"])
        .swaplevel()
        .sort_index(level=0, sort_remaining=False, kind="stable"),
        "components_": components,
        "loadings_": loadings,
        "rank_evidence_": evidence.set_index("rank") if len(evidence) else None,
        "relative_error_": outcome.relative_error,
        "n_iter_": len(outcome.history),
        "n_exchanges_": party.step,
        "converged_": outcome.converged,
        "history_": np.array(outcome.history),
        "measure_": fitted_measure(measure, components),
        "_run_": {
            "sites": names,
            "levels": {
                "presence": LEVEL,
                "n_searches": N_SEARCHES,
                "panel": PANEL_SIZE,
            },
            "arrangement": party.arrangement.model_dump(),
            "conclusion": conclusion.model_dump(),
            "scores": {name: np.array(own) for name, own in outcome.scores.items()},
            "apart": {name: np.array(own) for name, own in outcome.apart.items()},
        },
    }


def presence_table(by_site: pd.DataFrame, sites: Sequence[str]) -> pd.DataFrame:
    """Return the tests' results as a component by site table."""
    results = by_site["result"].unstack("site").reindex(columns=sites)
    return presence.as_truth(results)


def summary(model: "JointNCP") -> pd.DataFrame:
    """Return a row per component, with warnings in words."""
    scores, found = model._run_["scores"], model.presence_.astype("boolean")
    n_sites, untested = found.sum(axis=1).to_numpy(int), found.isna().any(axis=1)
    blind = (model.by_site_["result"] == presence.NOT_MEASURABLE).groupby("component")
    kinds = {
        "not tested": found.isna().all(axis=1),
        "not tested at every site": untested.to_numpy(bool) | blind.any().to_numpy(),
        "shared by all": n_sites == found.shape[1],
        "shared by some": n_sites > 1,
        "private": n_sites == 1,
    }
    unknown = np.full(model.n_components_, np.nan)
    share, congruence, p_values = (
        scores.get(name, unknown) for name in ("found", "congruence", "p_value")
    )
    flags = {
        ONE_SUBJECT: scores["carriers"] > 0,
        UNEVEN: scores.get("uneven", unknown) > 0,
        NOT_REPRODUCED: (congruence < SAME) | (p_values >= LEVEL),
        CANCELLED: scores.get("cancelled", unknown) > 0,
        OPPOSITE: _has_both_signs(model.by_site_),
    }
    for mode in ("frequency", "time"):
        if len(profiles := model.shared_.get(mode, np.empty(0))) > 2:
            at_edge = np.isin(profiles.argmax(axis=0), [0, len(profiles) - 1])
            flags[f"peaks at the edge of the {mode} axis"] = at_edge
    table = {
        "kind": np.select(
            [np.asarray(k, bool) for k in kinds.values()], [*kinds], "at no site alone"
        ),
        "n_sites": pd.arrays.IntegerArray(n_sites, np.array(kinds["not tested"], bool)),
        **_direction(model, scores),
        **conversion.peaks(model.shared_, model.coords_),
        "explained": scores["energy"],
        "found": share,
        "congruence": congruence,
        "p_value": np.where(congruence < SAME, np.nan, p_values),
        "warnings": [
            "; ".join(text for text, raised in flags.items() if raised[component])
            for component in range(model.n_components_)
        ],
    }
    return pd.DataFrame(table).rename_axis("component")


def _has_both_signs(by_site: pd.DataFrame) -> np.ndarray:
    present = by_site["strength"].where(by_site["result"] == presence.PRESENT)
    strengths = present.groupby("component")
    return (strengths.min() * strengths.max() < 0).to_numpy()


def _direction(model: "JointNCP", scores: dict[str, Any]) -> dict[str, np.ndarray]:
    measures = [model.measure_, *(own.measure for own in model.components_.values())]
    if not any(map(is_change, measures)):
        return {}
    return {"direction": directions(scores.get("balance", []))}


def set_aside(model: "JointNCP") -> pd.DataFrame:
    """Return a row for each component that is in the fit, and not in the result."""
    conclusion, scores = conclusion_of(model._run_), model._run_["apart"]
    rows = slice(int(conclusion.background), conclusion.reported.start)
    profiles = (profile[0, rows].T for profile in conclusion.profiles)
    factors = dict(zip(model.shared_, profiles, strict=True))
    carried = np.greater(scores.get("carriers", []), 0)
    table = {
        "reason": np.where(carried, ONE_SUBJECT, NOT_REPRODUCED),
        **conversion.peaks(factors, model.coords_),
        "explained": scores.get("energy", []),
        "found": scores.get("found", []),
    }
    return pd.DataFrame(table)


def _components(
    site: JointSite, profiles: list[np.ndarray], measure: Any
) -> Components:
    """Return a site's components, with its loadings reduced to one profile a mode."""
    tensor, found = site.tensor, site.findings
    modes, rank = own_modes(tensor), len(found.loadings)
    shape = (
        rank,
        tensor.sizes[modes[0]],
        found.loadings.shape[1] // tensor.sizes[modes[0]],
    )
    loadings = np.nan_to_num(found.loadings).reshape(shape)
    subjects, values, conditions = np.linalg.svd(loadings, full_matrices=False)
    signs = np.copysign(1, conditions[:, 0].sum(axis=1, keepdims=True))
    by_subject = unit_rows(signs * subjects[..., 0], is_signed(tensor))
    by_condition = unit_rows(signs * conditions[:, 0])
    factors = dict(zip(modes, [by_subject, by_condition], strict=False))
    factors |= dict(zip(site.layout.axes, map(unit_rows, profiles), strict=True))
    weights = values[:, 0] * row_norms(profiles[0])
    unknown = np.full(rank, np.nan)
    scores = {
        "kind": np.full(rank, "common"),  # which sites have it is for the test to say
        "strength": weights / found.norm,
        "restart_stability": np.array(
            site.outcome.scores.get("restart_stability", unknown)
        ),
        "resample_stability": unknown,
    }
    ordered = [factors[str(mode)] for mode in tensor.dims]
    return make_components(tensor, weights, ordered, scores, measure, site.name, rank)


def _announce(energies: Sequence[float], has_trials: bool) -> None:
    if not energies:
        logger.warning(
            "No response was confirmed in the data that its search had left out. "
            "Check that time zero is the stimulus, and that the frequencies and times "
            "cover the response. To look at weaker ones, give n_components a number."
        )
    elif not has_trials:
        logger.info(
            "Presence was not tested: that needs ITPC or ERSP, and single trials at "
            "every site."
        )
    if dead := np.flatnonzero(np.array(energies) < DEAD_WEIGHT**2).tolist():
        warn(
            f"The data do not support the components {dead}, whose weight is zero. Use "
            "fewer components."
        )
