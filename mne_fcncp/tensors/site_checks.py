"""Whether sites are comparable: their settings and lags, and what matters of them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.inputs.electrodes import match_caps
from mne_fcncp.inputs.filters import describe_cuts
from mne_fcncp.inputs.placement import locate_info
from mne_fcncp.solvers.lag import estimate_lag
from mne_fcncp.tensors.erp import common_times, on_times
from mne_fcncp.tensors.labelled import tensor_info
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import find_labels
from mne_fcncp.tensors.reference import MIXED, OTHER
from mne_fcncp.tensors.settings import RecordingSettings

Row = dict[str, Any]
COLUMNS = {
    "lag": "float64",
    "lag_margin": "float64",
    "sfreq": "float64",
    "highpass": "float64",
    "lowpass": "float64",
    "reference": "string",
    "recorded_reference": "string",
    "channels": "Int64",
    "common_channels": "Int64",
    "delay": "float64",
    "withheld": "bool",
}
SMALLEST_LAG = 0.02  # s; screens and samples of people differ by less than this anyway
# From these cut-offs, in Hz, filters visibly change an ERP's waves and their latencies.
_STRONG_HIGHPASS, _STRONG_LOWPASS = 0.3, 25
_UNLIKE_CUTOFFS = 1.5  # their ratio
_FEW_CHANNELS = 16  # fewer make no scalp map
_UNKNOWN = np.nan, np.nan


def site_lag(
    own: np.ndarray,
    total: np.ndarray,
    counts: np.ndarray,
    times: np.ndarray,
    types: Sequence[str],
) -> tuple[float, float]:
    """Return a site's lag behind the others and its margin, from what it can know.

    ``own`` is (subject, condition, channel, time), with NaN for what is not in the
    ``total`` over all sites' subjects. ``counts``, (condition, channel), are those.
    """
    has = np.isfinite(own).all(axis=-1, keepdims=True)
    own, counts = np.where(has, own, 0), counts[..., None] - has.sum(axis=0)
    rest = np.where(counts > 0, total - own.sum(axis=0), 0)
    with np.errstate(invalid="ignore"):
        subjects = own.sum(axis=1) / has.sum(axis=1)
        others = rest.sum(axis=0) / counts.sum(axis=0)
    used = np.isin(types, ["eeg"] if "eeg" in types else types)  # of one unit
    return estimate_lag(subjects[:, used], others[used], counts.max(initial=0), times)


def site_row(
    settings: RecordingSettings,
    n_common: int | None = None,
    lag: tuple[float, float] = _UNKNOWN,
) -> Row:
    """Return a site's row of the table."""
    return {
        "lag": lag[0],
        "lag_margin": lag[1],
        "sfreq": min(settings.sfreqs),
        "highpass": settings.highpass,
        "lowpass": settings.lowpass,
        "reference": settings.reference or settings.recorded_reference or None,
        "recorded_reference": settings.recorded_reference or None,
        "channels": settings.n_channels,
        "common_channels": n_common,
        "delay": settings.delay,
    }


def checks_table(
    sites: Sequence[str] = (),
    rows: Mapping[str, Row] | None = None,
    withheld: Collection[str] = (),
) -> pd.DataFrame:
    """Return the table by site, with missing values where there is no row."""
    records = [{**(rows or {}).get(s, {}), "withheld": s in withheld} for s in sites]
    table = pd.DataFrame(records, pd.Index(sites, name="site"), [*COLUMNS])
    return table.astype(COLUMNS)


def check_sites(measured: Mapping[str, Measurement]) -> pd.DataFrame:
    """Return the table of sites that are all at hand."""
    infos = {s: i for s, own in measured.items() if (i := tensor_info(own.tensor))}
    places = _common_channels(infos)
    erps = {
        site: own.erp.isel(channel=places[site])
        for site, own in measured.items()
        if own.erp is not None
    }
    lags = _lags(erps) if len(erps) > 1 else {}
    rows = {
        site: site_row(own.settings, len(places[site]), lags.get(site, _UNKNOWN))
        for site, own in measured.items()
        if own.settings
    }
    return checks_table(list(measured), rows)


def _common_channels(infos: Mapping[str, mne.Info]) -> dict[str, list[int]]:
    """Return each site's places of the channels that all have."""
    if len(infos) < 2:
        return {site: list(range(info["nchan"])) for site, info in infos.items()}
    members = match_caps([locate_info(info) for info in infos.values()]).members
    common = [member for member in members if len(member) == len(infos)]
    return {site: [member[n] for member in common] for n, site in enumerate(infos)}


def _lags(erps: Mapping[str, xr.DataArray]) -> dict[str, tuple[float, float]]:
    """Compare sites in the conditions that all have or, failing that, in their mean."""
    names = [erp["condition"].values for erp in erps.values()]
    common = names[0][
        np.all([find_labels(names[0], own) >= 0 for own in names], axis=0)
    ]
    times = common_times([erp["time"].values for erp in erps.values()])
    if (info := tensor_info(next(iter(erps.values())))) is None:
        return {}
    values = {}
    for site, erp in erps.items():
        if len(common):
            erp = erp.isel(condition=find_labels(common, erp["condition"].values))
        else:
            erp = erp.mean("condition", keepdims=True)
        values[site] = on_times(erp.values, erp["time"].values, times)
    has = {site: np.isfinite(own).all(axis=-1) for site, own in values.items()}
    total = np.sum(
        [own.sum(0, where=has[s][..., None]) for s, own in values.items()], 0
    )
    counts = np.sum([own.sum(axis=0) for own in has.values()], axis=0)
    types = info.get_channel_types()
    return {s: site_lag(own, total, counts, times, types) for s, own in values.items()}


def describe_differences(
    table: pd.DataFrame, freqs: Collection[float] | None = None
) -> list[str]:
    """Say which differences between sites matter to an analysis of ``freqs``."""
    return [
        *describe_lags(table).values(),
        *_filters(table.dropna(subset="highpass"), freqs),
        *_references(table["reference"].dropna()),
        *_channels(table.dropna(subset="common_channels")),
    ]


def describe_delays(table: pd.DataFrame) -> list[str]:
    """State the trigger delays that were corrected."""
    return [
        f"At site {site!r}, a trigger delay of {1000 * delay:g} ms was corrected by "
        f"moving the epochs' times {'earlier' if delay > 0 else 'later'} by as much."
        for site, delay in table["delay"].dropna().items()
        if delay
    ]


def describe_lags(table: pd.DataFrame) -> dict[str, str]:
    """Return a warning for each site that is out of step with the others.

    One late site makes all the others look early, so only the smaller side is named.
    """
    table = table[table["lag"].notna() | table["withheld"]]
    lags, margins = table["lag"], table["lag_margin"]
    sure = (lags.abs() > margins) & (lags.abs() >= SMALLEST_LAG)
    if not sure.any():
        return {}
    if len(table) == 2:  # each has the other's lag, reversed
        site = margins[sure].idxmin()
        early, late = sorted(table.index, key=lambda s: (s == site) == (lags[site] > 0))
        only = " With two sites only the difference is known, not which one is off."
        text = _lag_sentence(late, abs(lags[site]), margins[site], f"site {early!r}")
        return {late: text + only + _MEND_LAG}
    sides = [lags[sign * lags >= SMALLEST_LAG] for sign in (1, -1)]
    side = min(filter(len, sides), key=lambda own: (len(own), -own.abs().max()))
    if 2 * len(side) > len(table):
        return {}
    doubt = ""
    if table["withheld"].any() or 2 * len(side) == len(table):
        doubt = " The cause may also lie at the other sites."
    return {
        site: _lag_sentence(site, lag, margins[site], "the other sites")
        + doubt
        + _MEND_LAG
        for site, lag in side[sure].items()
    }


_MEND_LAG = (
    " A lag can split a response into components that seem private. Unless the people "
    "or the stimuli differ, measure the trigger delay and correct it with `delay` "
    "(--delay)."
)


def _lag_sentence(site: Any, lag: float, margin: float, others: str) -> str:
    return (
        f"The evoked response at site {site!r} comes {1000 * abs(lag):.0f} ms "
        f"(± {1000 * margin:.0f}) {'later' if lag > 0 else 'earlier'} than at {others}."
    )


def _filters(table: pd.DataFrame, freqs: Collection[float] | None) -> list[str]:
    sentences = []
    for site, *band in table[["highpass", "lowpass"]].itertuples():
        if freqs is not None and (cut := describe_cuts(freqs, (band[0], band[1]))):
            sentences.append(f"At site {site!r}, {cut}")
    highpass, lowpass = table["highpass"], table["lowpass"]
    for name, cutoffs, strong in [
        ("high-pass", highpass, highpass.max() >= _STRONG_HIGHPASS),
        ("low-pass", lowpass, lowpass.min() <= _STRONG_LOWPASS),
    ]:
        if strong and cutoffs.max() > _UNLIKE_CUTOFFS * cutoffs.min():
            texts = cutoffs.map(lambda f: f"{f:g} Hz" if 0 < f < np.inf else "none")
            sentences.append(
                f"The {name} filters differ enough to change the size and latency of "
                f"evoked responses ({_by_site(texts)}). Filter all recordings alike."
            )
    return sentences


def _references(references: pd.Series) -> list[str]:
    kinds = set(references.str.casefold())
    if "average" not in kinds:  # it may then be the channel that another site names
        kinds.discard(OTHER)
    if len(kinds) < 2 and MIXED not in kinds:
        return []
    return [
        f"The references differ ({_by_site(references)}), and scalp maps depend on "
        'them. Give the measure one `reference`, such as "average".'
    ]


def _channels(table: pd.DataFrame) -> list[str]:
    if table.empty:
        return []
    n_common, counts = table["common_channels"].min(), table["channels"]
    if n_common >= min(_FEW_CHANNELS, counts.max() / 2):
        return []
    return [
        f"Only {n_common} channels are common to all sites ({_by_site(counts)}), and "
        "grand averages and lags rest on those. Check the names and the montages."
    ]


def _by_site(values: pd.Series) -> str:
    groups = values.groupby(values, sort=False).groups
    return "; ".join(f"{value} at {quoted(list(own))}" for value, own in groups.items())
