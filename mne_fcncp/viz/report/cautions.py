"""What a reader must know before interpreting a component, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mne_fcncp.inputs.channels import find_channels
from mne_fcncp.inputs.electrodes import rows_on
from mne_fcncp.inputs.filters import describe_cuts, pass_band
from mne_fcncp.inputs.placement import locate_info
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.match_significance import SIGNIFICANCE
from mne_fcncp.solvers.matching import standardize
from mne_fcncp.tensors.loadings import (
    CANCELLED,
    FEWEST_SUBJECTS,
    NOT_REPRODUCED,
    ONE_SUBJECT,
    OPPOSITE,
    UNEVEN,
    USE_ERSP,
    carried,
)
from mne_fcncp.tensors.modes import Mode, is_text
from mne_fcncp.tensors.site_checks import describe_differences
from mne_fcncp.viz.labels import (
    entry,
    held_components,
    listed,
    measure_name,
    site_title,
)

if TYPE_CHECKING:
    from mne_fcncp.decomposition import FCNCP, Components, JointNCP, Record

# The congruence with other fits below which a component does not reproduce.
STABLE = 0.7
# The correlation with the other sites' scalp maps below which a site's disagrees.
ALIKE = 0.5
_FEWEST_CHANNELS = 6  # for a correlation between maps

_CANCELLED = (
    "Components of the other sign take away over half of it, so its size in dB is not "
    "that of the data. It may be noise, or the rank may be too high."
)
Caution = tuple[int, str, str]  # a component, a warning, and its explanation


def of_data(model: Any, record: Record | None) -> list[str]:
    """Say how the sites differ, and whose filters cut into the frequencies."""
    sentences, checked = [], []
    if record is not None:
        freqs = model.coords_.get("frequency")
        if freqs is not None and not is_text(freqs):
            checked = record.site_checks.dropna(subset="highpass").index.tolist()
        sentences = describe_differences(record.site_checks, freqs if checked else None)
    for own in held_components(model):
        if own.site in checked or own.info is None or "frequency" not in own.coords:
            continue
        freqs = own.coords["frequency"]
        if not is_text(freqs) and (cuts := describe_cuts(freqs, pass_band(own.info))):
            where = "In these data" if own.site is None else f"At site {own.site!r}"
            sentences.append(f"{where}, {cuts}")
    return sentences


def own_warnings(components: Components) -> list[str]:
    """Return the warnings of each of one site's components, in short."""
    found = list(of_own(components))
    return [
        "; ".join(warning for n, warning, _ in found if n == component)
        for component in range(len(components))
    ]


def map_agreement(record: Record) -> pd.DataFrame:
    """Return, by component and site, its map's mean correlation with the others'.

    It is NaN where the site has no map, or no other cap has enough of its electrodes.
    """
    found: dict[str, list[np.ndarray]] = {site: [] for site in record.sites.index}
    for pair in combinations(record.maps, 2):
        places = _same_channels(record, *pair)
        if len(places[0]) >= _FEWEST_CHANNELS:
            first, second = (
                standardize(record.maps[site].to_numpy(float)[rows].T)
                for site, rows in zip(pair, places, strict=True)
            )
            for site in pair:
                found[site].append((first * second).sum(axis=1))
    # A map that one site withheld is NaN, and says nothing of the others' agreement.
    means = {site: pd.DataFrame(own).mean() for site, own in found.items() if own}
    return pd.DataFrame(means, columns=list(found), dtype=float)


def _same_channels(record: Record, *sites: str) -> tuple[np.ndarray, np.ndarray]:
    """Pair two sites' channels, as JointNCP would."""
    if all(site in record.infos for site in sites):
        places = rows_on(*(locate_info(record.infos[site]) for site in sites))
    else:
        places = find_channels(*(record.maps[site].index for site in sites))
    return np.flatnonzero(places >= 0), places[places >= 0]


def of_joint(model: JointNCP) -> Iterator[Caution]:
    """Explain the warnings of ``summary()``."""
    edges = {row[:2]: row[2] for row in _at_edges(model.shared_, model.coords_)}
    for component, (_, row) in enumerate(model.summary().iterrows()):
        has_half = f"{_carrier(model, component)} has over half of its energy. "
        explanations = {
            ONE_SUBJECT: has_half + _over_half(measure_name(model)),
            UNEVEN: has_half + "The other subjects confirm it, but shape it less.",
            NOT_REPRODUCED: "It was not reliably found in a part of the data and "
            "confirmed in the rest. It may be noise, or a part of another component.",
            CANCELLED: _CANCELLED,
            OPPOSITE: "Power rises at one site and falls at another, so they do not "
            "have the same response.",
        }
        for warning in filter(None, row["warnings"].split("; ")):
            otherwise = edges.get((component, warning), "")
            yield component, warning, explanations.get(warning, otherwise)


def _carrier(model: JointNCP, component: int) -> str:
    """Name the subject with most of a component, if the model holds every site's."""
    if set(model.loadings_) != set(model.presence_.columns):
        return "One subject"
    squares = pd.concat({s: own[component] ** 2 for s, own in model.loadings_.items()})
    energies: Any = squares.groupby(level=[0, 1], sort=False).sum()
    site, subject = energies.idxmax()
    return f"Subject {subject} at {site_title(site)}"


def of_shared(model: FCNCP) -> Iterator[Caution]:
    """Yield the warnings of the shared components."""
    record = model.record_
    agreement = map_agreement(record)
    few = record.sites["subjects"].lt(FEWEST_SUBJECTS).fillna(False)
    for component, p_value in enumerate(model.p_values_):
        if p_value >= SIGNIFICANCE:
            yield (
                component,
                "match no better than chance",
                f"Profiles shifted at random match as well (p = {p_value:.2f}), so "
                "there is no evidence that the sites share it.",
            )
    for component in record.components.index.unique("component"):
        sites: Any = record.components.loc[component]
        if (agreement.reindex([component]) < ALIKE).any(axis=None):
            low = agreement.loc[component].dropna().loc[lambda r: r < ALIKE]
            peaks = sites["peak_channel"].dropna().items()
            where = _some([f"{name} at {site_title(site)}" for site, name in peaks])
            yield (
                component,
                "scalp maps disagree between sites",
                f"The correlation with the other sites' maps is {_values(low)}. "
                + f"The peak is {where}. " * bool(where)
                + "Different responses may share a frequency and latency, or the "
                "sites' references may differ.",
            )
        flagged = sites["one_subject"].fillna(False) & ~few.reindex(sites.index)
        if flagged.any():
            where = _some(list(map(site_title, sites.index[flagged])))
            text = f"At {where}, one subject has over half of its energy. "
            yield component, ONE_SUBJECT, text + _over_half(measure_name(model))
        stability = sites[["restart_stability", "resample_stability"]].min(axis=1)
        if (stability < STABLE).any():
            yield (
                component,
                NOT_REPRODUCED,
                _unstable(_values(stability[stability < STABLE])),
            )
    yield from _at_edges(model.shared_, model.coords_)


def of_own(components: Components) -> Iterator[Caution]:
    """Yield the warnings of one site's components."""
    modes = list(components.factors)
    samples = modes[sample_mode(modes)]
    loadings, names = components.factors[samples], components.coords[samples]
    if samples == "subject" and len(names) >= FEWEST_SUBJECTS:
        for component in np.flatnonzero(carried(loadings)).tolist():
            subject = names[abs(loadings[:, component]).argmax()]
            text = f"Subject {subject} has over half of its energy. "
            yield component, ONE_SUBJECT, text + _over_half(components.measure)
    for component in np.flatnonzero(components._cancelled()).tolist():
        yield component, CANCELLED, _CANCELLED
    table = components.summary()[["restart_stability", "resample_stability"]]
    for component, stability in enumerate(table.min(axis=1)):
        if stability < STABLE:
            yield component, NOT_REPRODUCED, _unstable(f"{stability:.2f}")
    yield from _at_edges(components.factors, components.coords)


def _at_edges(
    profiles: Mapping[Mode, np.ndarray], coords: Mapping[Mode, np.ndarray]
) -> Iterator[Caution]:
    for mode in ("frequency", "time"):
        if mode in profiles and len(axis := coords[mode]) > 2 and not is_text(axis):
            for component, peak in enumerate(axis[profiles[mode].argmax(axis=0)]):
                if peak in (axis.min(), axis.max()):
                    yield (
                        component,
                        f"peaks at the edge of the {mode} axis",
                        f"Its true peak may lie beyond {entry(mode, peak)}. Widen the "
                        f"axis before you report a peak {mode}.",
                    )


def _over_half(measure: str | None) -> str:
    return "It may be that person's artifact." + f" {USE_ERSP}" * (measure == "Power")


def _unstable(congruence: str) -> str:
    return (
        "Its congruence with fits from other starts or to resampled subjects is only "
        f"{congruence}. It may be noise, or the rank may be too high."
    )


def _values(by_site: pd.Series) -> str:
    values = [f"{v:.2f} at {site_title(str(site))}" for site, v in by_site.items()]
    return _some(values).replace("-0.", "\N{MINUS SIGN}0.")


def _some(items: list[str], most: int = 6) -> str:
    """List the items, or the first of very many."""
    if len(items) > most:
        items = [*items[: most - 1], f"likewise at {len(items) - most + 1} more sites"]
    return listed(items)
