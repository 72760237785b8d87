"""The words for modes, axes and sites, in figures and in text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mne_fcncp.tensors.modes import Mode, is_text
from mne_fcncp.viz.style import literal

if TYPE_CHECKING:
    import mne
    import pandas as pd

    from mne_fcncp.decomposition import FCNCP, NCP, Components, JointNCP
    from mne_fcncp.decomposition.comparison import Comparison

    Model = FCNCP | JointNCP | NCP

NO_COMPONENT = "No response was confirmed, so the model has no component."
UNITS: dict[Mode, str] = {"frequency": "Hz", "time": "s"}
_POWER_UNITS = dict.fromkeys(("eeg", "seeg", "ecog", "dbs"), "V²")
_POWER_UNITS |= {"grad": "(T/m)²", "mag": "T²", "csd": "(V/m²)²"}
_PLURALS: dict[Mode, str] = {
    "subject": "subjects",
    "trial": "trials",
    "condition": "conditions",
    "channel": "channels",
    "frequency": "frequencies",
    "time": "times",
}


def mode_name(mode: Mode) -> str:
    """Return a mode as running text names it."""
    return f"mode {mode}" if isinstance(mode, int) else mode


def mode_title(mode: Mode) -> str:
    """Return a mode as a title names it."""
    name = mode_name(mode)
    return name[:1].upper() + name[1:]


def axis_label(mode: Mode, axis: np.ndarray) -> str:
    """Return the label of a mode's axis, with its unit."""
    has_unit = mode in UNITS and not is_text(axis)
    return f"{mode_title(mode)} ({UNITS[mode]})" if has_unit else mode_title(mode)


def number(value: float) -> str:
    """Return a frequency or a time to three digits, and a thousandth at most."""
    decimals = 3 if abs(value) < 1 else 2 if abs(value) < 10 else 1
    return f"{round(float(value), decimals) + 0.0:g}".replace("-", "\N{MINUS SIGN}")


def entry(mode: Mode, value: object) -> str:
    """Return one entry of a mode's axis, with its unit."""
    if mode in UNITS and isinstance(value, float | int | np.number):
        return f"{number(float(value))} {UNITS[mode]}"
    return str(value)


def peak_text(
    factors: Mapping[Mode, np.ndarray],
    coords: Mapping[Mode, np.ndarray],
    component: int,
) -> str:
    """Return where a component is largest, such as "10 Hz, 0.6 s, C3"."""
    return ", ".join(
        entry(mode, coords[mode][factors[mode][:, component].argmax()])
        for mode in ("frequency", "time", "channel")
        if mode in factors and component < factors[mode].shape[1]
    )


def is_geometric(freqs: np.ndarray) -> bool:
    """Tell whether sorted frequencies are spaced logarithmically."""
    if len(freqs) < 4 or freqs[0] <= 0 or freqs[-1] < 2 * freqs[0]:
        return False
    ratios = np.diff(np.log(freqs))
    return bool(np.allclose(ratios, ratios.mean(), rtol=0.1))


def extent(mode: Mode, axis: np.ndarray) -> str:
    """Return an axis in a few words, such as "27 frequencies (4 to 30 Hz)"."""
    if mode not in _PLURALS:
        return f"{len(axis)} in {mode_name(mode)}"
    counted = f"{len(axis)} {mode if len(axis) == 1 else _PLURALS[mode]}"
    if mode in UNITS and not is_text(axis):
        start = f"{number(axis.min())} to " if len(axis) > 1 else ""
        spacing = ", log-spaced" * (mode == "frequency" and is_geometric(np.sort(axis)))
        return f"{counted} ({start}{entry(mode, axis.max())}{spacing})"
    if mode == "condition" and len(axis) <= 8:
        return f"{counted} ({', '.join(map(str, axis))})"
    return counted


def count(how_many: int, noun: str) -> str:
    """Return a count with its noun."""
    return f"{how_many} {noun}{'' if how_many == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    """Return "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def shared_count(model: FCNCP) -> str:
    """Return how many components are shared: by mode, if the modes differ."""
    counts = model.n_shared_
    if len(set(counts.values())) == 1:
        return str(max(counts.values()))
    return listed([f"{n} in {mode_name(mode)}" for mode, n in counts.items()])


def kind_text(kind: str) -> str:
    """Return a joint component's kind for a reader who has only the figure."""
    return kind.replace("at no site alone", "not confirmed at any one site")


def was_run(table: pd.DataFrame) -> bool:
    """Tell whether a test's table has a statistic for any component."""
    return bool(table["statistic"].notna().any())


def levels_of(test: Comparison) -> list[str]:
    """Return the conditions or groups that a test compared; none for a slope."""
    means = [name for name in test.table if name.startswith("mean_")]
    return test._design.get("levels") or [name.removeprefix("mean_") for name in means]


def effect_name(test: Comparison) -> str:
    """Return what a test estimates, for a figure."""
    column = test._design.get("column")
    slope = f"Slope on {literal(column, 20)}" if column else "Slope"
    return " minus ".join(literal(level, 14) for level in levels_of(test)) or slope


def effect_unit(test: Comparison) -> str:
    """Return "dB", or else the measure that a test's scores are of, if it is known."""
    measure = (test._design if test.maps is None else test.maps["t"].attrs).get(
        "measure"
    )
    return (
        "dB" if test._in_decibels else measure_unit(measure, None) or measure or "score"
    )


def sample_text(table: pd.DataFrame) -> str:
    """Return " (16 subjects at 2 sites)" for a test's table, as far as it says."""
    spans = []
    for noun in ("subject", "site"):
        if sizes := sorted({int(n) for n in table.get(f"n_{noun}s", ()) if n > 0}):
            spans.append(f"{sizes[0]} to " * (len(sizes) > 1) + count(sizes[-1], noun))
    return f" ({' at '.join(spans)})" if spans else ""


def site_title(site: str) -> str:
    """Return a site's name; a bare number, as in a list of sites, would say little."""
    return f"Site {site}" if site.isdecimal() else site


def by_halves(model: JointNCP) -> bool:
    """Tell whether a model is of release 0.1: it split the data, without searches."""
    return model._run_["conclusion"]["halves"]


def measure_name(model: Model) -> str | None:
    """Return what the tensors measure, if the model knows."""
    names = [site.measure for site in held_components(model) if site.measure]
    if not names and model.measure_ is not None:
        needs = getattr(model.measure_, "_needs", None)
        names = [needs().label if needs else type(model.measure_).__name__]
    return ", ".join(dict.fromkeys(names)) or None


def in_text(measure: str) -> str:
    """Return a measure's name for the middle of a sentence."""
    return measure if measure.isupper() else measure[:1].lower() + measure[1:]


def measure_unit(measure: str | None, info: mne.Info | None) -> str | None:
    """Return any unit of a measure. Power has that of the first channel type."""
    if measure in ("ERSP", "Log power"):
        return "dB"
    if measure == "Power" and info is not None:
        return _POWER_UNITS.get(min(info.get_channel_types()))
    return None


def held_components(model: Model) -> list[Components]:
    """Return the components of each site whose results a model holds."""
    found = model.components_
    return list(found.values()) if isinstance(found, dict) else [found]


def file_name(kind: str, index: int, name: str) -> str:
    """Return a name that any file system takes; the number keeps it distinct."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = re.findall("[a-z0-9]+", plain.lower()[:40])
    return "-".join([f"{kind}{index + 1}", *words])
