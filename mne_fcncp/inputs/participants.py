"""A column of the table of participants: a file as people save it, or a DataFrame."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mne_fcncp.inputs.encodings import encoding_of
from mne_fcncp.inputs.filenames import participant_folder
from mne_fcncp.inputs.subjects import files_of, list_sources
from mne_fcncp.progress import warn
from mne_fcncp.storage import PathLike

if TYPE_CHECKING:
    import pandas as pd

ID = "participant_id"
_MAX_BYTES = 2**24
_OTHER_ID = re.compile(r"(participant|subject|subj|sub)?_?(id|nr|no|number)?")
_DELIMITERS = "\t;,| "
# Workbooks, old workbooks and gzip.
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
_NUMBER = re.compile(r"[-+]?(\d{1,50}(\.\d*)?|\.\d+)([eE][-+]?\d\d?)?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\xad\x1a"))


def find_table(X: Any) -> Path | None:
    """Return the ``participants.tsv`` of a site's subjects, if they share one."""
    tables = set()
    for source in list_sources(X):
        paths = files_of(getattr(source, "filename", None) or source)
        tables.add(_table_for(paths[0].parent) if paths else None)
    return tables.pop() if len(tables) == 1 else None


def data_sets_of(folder: Path) -> list[Path]:
    """Return the folder of the participants' folders, and those it is derived from."""
    owner = participant_folder(folder)
    root = owner.parent if owner else Path(os.path.abspath(folder))
    return [root, *(p.parent for p in (root, *root.parents) if p.name == "derivatives")]


def _table_for(folder: Path) -> Path | None:
    tables = (place / "participants.tsv" for place in data_sets_of(folder))
    return next(filter(Path.is_file, tables), None)


def table_path(fname: PathLike) -> Path:
    """Return a table's file, given that or a BIDS data set or its derivatives."""
    path = Path(fname).expanduser()
    return (_table_for(path) or path / "participants.tsv") if path.is_dir() else path


def read_column(
    table: "PathLike | pd.DataFrame", column: str
) -> list[tuple[str | None, Any]]:
    """Return each row's participant and its entry in ``column``.

    The participants are None if ``table`` is a DataFrame that names nobody.
    """
    if isinstance(table, str | os.PathLike):
        return [*_file_column(table_path(table), column)]
    names = [*table.columns, *table.index.names]
    cells = [values for _, values in table.items()]
    cells += map(table.index.get_level_values, range(table.index.nlevels))
    if not any(column_key(name) == ID for name in names):
        # Other text in the index may be anything, and is found out on looking it up.
        if table.index.inferred_type in ("string", "categorical"):
            names[-1] = ID
        elif not any(map(_may_name_people, names, cells)):
            values = cells[_place(column, names, "The DataFrame")]
            return [(None, value) for value in values]
    elif ID in map(column_key, table.columns):  # and perhaps the index as well
        names = names[: table.shape[1]]
    people, values = (cells[_place(x, names, "The DataFrame")] for x in (ID, column))
    # A column of numbers with a gap is one of floats.
    labels = [re.sub(r"^(\d+)\.0$", r"\1", str(person)) for person in people]
    return list(zip(labels, values, strict=True))


def _may_name_people(name: Any, cells: Iterable[Any]) -> bool:
    named = _OTHER_ID.fullmatch(column_key(name))
    return bool(named) or any(str(cell).lower().startswith("sub-") for cell in cells)


def _place(column: str, names: list[Any], table: object) -> int:
    keys = [column_key(name) for name in names]
    if (count := keys.count(column_key(column))) != 1:
        advice = "Rename all but one." if count else "Name one of these."
        if column == ID and not count:
            advice = "Give that name to the one with the participants."
        raise ValueError(
            f"{table} has {count or 'no'} columns named {column!r}, among "
            f"{[name for name in names if name]}. {advice}"
        )
    return keys.index(column_key(column))


def _file_column(path: Path, column: str) -> list[tuple[str, str]]:
    lines = io.StringIO(read_text(path), newline=None).readlines()
    start, delimiter = _find_header(lines, path)
    (_, header), *rows = _split(lines[start:], delimiter, path)
    key, value = (_place(name, header, path) for name in (ID, column))
    entries = []
    for number, row in rows:
        cells = row + [""] * len(header)
        if column_key(cells[key]) in ("", ID) or cells[key].startswith("#"):
            continue
        # A row may end early, as editors trim empty cells. With spaces between cells,
        # or a cell too many, there is no telling which belongs to which column.
        if any(row[len(header) :]) or (delimiter == " " and 1 < len(row) < len(header)):
            raise ValueError(
                f"{path}, line {start + number}: {len(row)} cells under {len(header)} "
                "column names. Put one tab between cells, and n/a in the empty ones."
            )
        if len(row) == 1 and re.match(r"(?i)sub-\w+[ \t;,|]", row[0]):
            raise ValueError(
                f"{path}, line {start + number}: the cells of {row[0][:60]!r} are not "
                f"separated by {delimiter!r}, as the column names are. Use tabs in all."
            )
        entries.append((cells[key], cells[value]))
    return entries


def tidy(text: str) -> str:
    """Return ``text`` without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).split())


def level_key(name: str) -> str:
    """Return what the spellings of one category share."""
    return tidy(name).casefold().rstrip(".")


def as_numbers(cells: Iterable[str]) -> np.ndarray:
    """Return cells as numbers, with a decimal point or comma. Any other is NaN."""
    plain = [cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") for cell in cells]
    return np.array([float(c) if _NUMBER.fullmatch(c) else np.nan for c in plain])


def looks_continuous(cells: np.ndarray) -> bool:
    """Tell a score from groups that are coded by numbers. Empty cells do not count."""
    numbers = as_numbers(cells[cells != ""])
    values, counts = np.unique(numbers, return_counts=True)
    return len(values) > 5 and counts.min() == 1 and not np.isnan(numbers).any()


def column_key(name: Any) -> str:
    """Return what the spellings of one column's name share."""
    return re.sub(r"[ -]", "_", tidy(str(name)).lstrip("# ").casefold())


def read_text(path: Path) -> str:
    """Return the text of the table or of its sidecar, in whatever encoding."""
    if not path.is_file():
        raise FileNotFoundError(
            f"The table of participants, {path}, is not a file. Give the path of a "
            "participants.tsv or, in Python, a list with each subject's group."
        )
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES or content.startswith(_NOT_TEXT):
        raise ValueError(
            f"{path} is a workbook, an archive, or larger than 16 MiB. Save the table "
            "of participants as tab-separated text."
        )
    encoding = encoding_of(content)
    if encoding == "utf-8" and 0 in content[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ValueError(
                f"{path} is damaged or not text ({error.reason}). Save it as UTF-8."
            ) from None
        line = content.count(b"\n", 0, error.start) + 1
        warn(
            f"{path}, line {line}: not UTF-8. It is read as Windows-1252, so accents "
            "in group names may look wrong. Save the file as UTF-8."
        )
        return content.decode("cp1252", errors="backslashreplace")


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """Return the line of the column names, below any title, and its delimiter."""
    alone = None
    for number, line in enumerate(lines):
        if "participant" not in line.casefold():
            continue
        for delimiter in _DELIMITERS:
            cells = [column_key(tidy(c).strip("\"'")) for c in line.split(delimiter)]
            if ID not in cells:
                continue
            if delimiter != " " and len(cells) > 1:
                return number, delimiter
            if delimiter == " ":  # unless it is a title that mentions the column
                alone = number
    if alone is None:
        raise ValueError(
            f"{path} has no column named {ID!r}. Start the table with a line of "
            f"column names, such as '{ID}<tab>group'."
        )
    return alone, " "


def _split(lines: list[str], delimiter: str, path: Path) -> list[tuple[int, list[str]]]:
    """Return each row's line number and cells."""
    if delimiter == " ":
        lines = [tidy(line) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, last = [], 0
    try:
        for row in reader:
            # Notes may span lines within quotes, but never hold another participant.
            if any(re.search(r"(?i)\n\W*sub-\w+[\t;,|]", cell) for cell in row):
                raise csv.Error("a quotation mark is never closed")
            rows.append((last + 1, [tidy(cell) for cell in row]))
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path}, row {len(rows)} below the column names: {error}. Mend that row."
        ) from None
    return rows
