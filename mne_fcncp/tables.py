"""CSV files in which users' text stays text."""

from typing import Any

import numpy as np
import pandas as pd

from mne_fcncp.storage import PathLike, atomic_path

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

# Every table that a folder of results can hold: see `viz.report.tables`.
TABLE_NAMES = (
    "components.csv",
    "loadings.csv",
    "shared.csv",
    "component-warnings.csv",
    "study-sites.csv",
    "site-checks.csv",
    "average-counts.csv",
    "components-by-site.csv",
    "site-maps.csv",
    "subject-strengths.csv",
    "rank-evidence.csv",
    "set-aside.csv",
    "test-results.csv",
    "test-results-by-site.csv",
)


def write_csv(frame: pd.DataFrame, fname: PathLike, *, overwrite: bool) -> None:
    """Write a table, with its index if that has a name.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, and a
    byte-order mark makes spreadsheets read accents correctly.
    """
    frame = frame.reset_index(drop=not any(frame.index.names))
    # DataFrame.map would make floats of whole numbers in a column that has gaps.
    cells = np.frompyfunc(_as_text, 1, 1)(frame.to_numpy(object))
    frame = pd.DataFrame(cells, columns=frame.columns.map(_as_text), dtype=object)
    with atomic_path(fname, overwrite) as scratch:
        frame.to_csv(scratch, index=False, encoding="utf-8-sig", compression=None)


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
