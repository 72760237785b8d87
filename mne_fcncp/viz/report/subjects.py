"""The report's section on who was analysed: each subject's files and group.

It shows only what the model holds. A coordinator's holds neither files nor scores.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mne_fcncp.inputs.roster import Roster, shortened
from mne_fcncp.viz.labels import count, listed, site_title
from mne_fcncp.viz.markup import table_html

if TYPE_CHECKING:
    from mne_fcncp.decomposition import Record

_NO_COLUMNS = ("subject", "site", "included")


def subjects_html(record: Record, tests: Mapping[str, Any]) -> str:
    """Return a table for each site whose files or groups the model knows of."""
    html = ""
    for site in record.sites.index:
        folder, roster = shortened(record.files.get(site, {}))
        rows = _rows(tests, site, roster)
        table = pd.DataFrame([*rows.values()], pd.Index([*rows], name="subject"))
        if table.empty:
            continue
        files = [name for name in ("Files taken", "Passed over") if name in table]
        table = table[[name for name in table if name not in files] + files]
        where = f'<p class="small">Files are in {escape(folder)}</p>' * bool(roster)
        html += (
            f'<details class="mb-3"{" open" * (not html)}>'
            f"<summary>{escape(_summary(site, len(table), roster))}</summary>"
            f'{where}<div style="white-space: pre">{table_html(table)}</div></details>'
        )
    return html


def _summary(site: str, n_rows: int, roster: Roster) -> str:
    n_absent = sum(not taken for taken, _ in roster.values())
    n_passed = sum(len(others) for _, others in roster.values())
    facts = [count(n_rows - n_absent, "subject")]
    facts += [f"{n_absent} more left out"] * bool(n_absent)
    facts += [f"{count(n_passed, 'file')} passed over"] * bool(n_passed)
    return f"{site_title(site)}: {', '.join(facts)}"


def _rows(
    tests: Mapping[str, Any], site: str, roster: Roster
) -> dict[str, dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for name, (taken, others) in roster.items():
        folders = {Path(path).parent for path in taken}
        short = [Path(p).name if Path(p).parent in folders else p for p in others]
        rows[name] = {
            "Files taken": ",\n".join(taken) or "none: left out",
            "Passed over": ",\n".join(short) or None,
        }
    missed: dict[str, list[str]] = {}
    for title, name, values, included in _tested(tests, site):
        rows.setdefault(name, {}).update(values)
        if not included:
            missed.setdefault(name, []).append(f'"{title}"')
    for name, titles in missed.items():
        rows[name]["Not in the test"] = listed(titles)
    return rows


def _tested(
    tests: Mapping[str, Any], site: str
) -> Iterator[tuple[str, str, dict[str, Any], bool]]:
    """Yield a test, a subject, its values as the test read them, and if it entered."""
    for title, test in tests.items():
        if test.scores is None or "site" not in test.scores.coords:
            continue
        own = test.scores.isel(subject=test.scores["site"].to_numpy() == site)
        table = own["subject"].reset_coords().to_dataframe()
        # Each test may take its groups from another column.
        columns = table.drop(columns=[*_NO_COLUMNS], errors="ignore")
        columns = columns.rename(columns={"group": f'Group in "{title}"'})
        for (label, values), included in zip(
            columns.iterrows(), table["included"], strict=True
        ):
            yield title, str(label).removeprefix(f"{site}/"), dict(values), included
