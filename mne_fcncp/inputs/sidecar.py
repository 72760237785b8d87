"""What ``participants.json`` says of a column: what its codes mean, and its unit."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from mne_fcncp.inputs.participants import (
    column_key,
    data_sets_of,
    level_key,
    read_text,
    tidy,
)

_UNITS = {
    "year": ("y", "yr", "a", "years old"),
    "month": ("mo", "mth"),
    "week": ("w", "wk"),
    "day": ("d",),
    "hour": ("h", "hr"),
    "minute": ("min",),
    "second": ("s", "sec"),
    "millisecond": ("ms", "msec"),
    "kilogram": ("kg",),
    "metre": ("m", "meter"),
    "centimetre": ("cm", "centimeter"),
}
# Shorter codes, such as P or CON, stand for different things in different labs.
_SHORTEST_WORD = 4


class Legend(NamedTuple):
    """By code, what it stands for; and the unit, or ``""`` if none is stated."""

    meanings: dict[str, str]
    unit: str


def read_legend(table: Path, column: str) -> Legend:
    """Read the sidecar beside ``table``, or that of the data set it derives from."""
    name = table.with_suffix(".json").name
    places = [table.parent, *data_sets_of(table.parent)[1:]]
    path = next(filter(Path.is_file, (place / name for place in places)), None)
    entry = _entry(path, column) if path else {}
    levels = entry.get("Levels") or {}
    if not isinstance(levels, dict):  # a list of the values explains none
        levels = {}
    meanings = {
        tidy(code): text for code, said in levels.items() if (text := _words(said))
    }
    if len(set(meanings.values())) == 1 < len(meanings):  # a template's placeholder
        meanings = {}
    return Legend(meanings, _unit(_words(entry.get("Units"))))


def is_word(code: str) -> bool:
    """Tell a code such as ``patient`` or ``high risk`` from ``P`` or ``group A``."""
    first, *others = words = re.split(r"[-_ ]", code)
    long_enough = len(first) >= _SHORTEST_WORD and all(len(x) > 1 for x in others)
    return long_enough and all(word.isalpha() for word in words)


def speaks_for_itself(code: str, meaning: str) -> bool:
    """Tell a word or an abbreviation, as ``HC`` of "healthy control", from a cipher."""
    code, words = level_key(code), re.findall(r"[^\W\d_]{2,}", level_key(meaning))
    initials = "".join(word[0] for word in words)
    abbreviates = any(whole.startswith(code) for whole in [initials, *words[:1]])
    return is_word(code) or abbreviates or code in [level_key(meaning), *words]


def _entry(path: Path, column: str) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path).lstrip("\ufeff").rstrip() or "{}")
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid JSON ({error}). Mend it, since it says what the "
            "table's codes stand for."
        ) from None
    for name, entry in content.items() if isinstance(content, dict) else ():
        if column_key(name) == column_key(column) and isinstance(entry, dict):
            return {key.strip().capitalize(): value for key, value in entry.items()}
    return {}


def _words(said: Any) -> str:
    """Return a text, which BIDS also allows as the description in an object."""
    text = said.get("Description") if isinstance(said, dict) else said
    return tidy(text) if isinstance(text, str) else ""


def _unit(text: str) -> str:
    key = level_key(text)
    for forms in ({key}, {key.removesuffix("s")}):  # ms is no plural
        for unit, others in _UNITS.items():
            if forms & {unit, *others}:
                return f"{unit}s"
    return "" if key == "n/a" else key
