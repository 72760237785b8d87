"""The report's section on the caps, and on how their electrodes were matched."""

from html import escape

import numpy as np
import pandas as pd

from mne_fcncp.inputs.electrodes import BY_NAME, BY_POSITION, UNMATCHED, few_matches
from mne_fcncp.viz.caps import USED, SiteCap
from mne_fcncp.viz.labels import site_title
from mne_fcncp.viz.markup import facts_html, table_html

CAPTION = (
    "The electrodes on the standard head, from above, with the nose at the top. Those "
    "outside the outline are below the level of Fpz, T7 and Oz."
)
ELSEWHERE = " Of a site that is elsewhere, only the matched ones are drawn."
_COLUMNS = {
    BY_NAME: "Matched by name",
    BY_POSITION: "Matched by position",
    UNMATCHED: "Unmatched",
    USED: "Channels",
}


def electrodes_html(caps: list[SiteCap], figures: str) -> str:
    """Return the section with its ``figures``, or nothing if no cap is known."""
    if not caps:
        return ""
    rows = [
        {"layout": cap.own.title if cap.own else "not known here"}
        | {_COLUMNS[way]: np.sum(cap.ways == way) for way in _ways(cap)}
        for cap in caps
    ]
    index = pd.Index([site_title(cap.site or "Here") for cap in caps], name="site")
    matched = {cap.site or "": cap.ways.tolist() for cap in caps if cap.partners}
    notes = few_matches(matched) + [
        f"{site}: {note}"
        for site, cap in zip(index, caps, strict=True)
        for note in (cap.own.notes if cap.own else ())
    ]
    html = table_html(pd.DataFrame(rows, index, dtype=object))
    if items := "".join(f"<li>{escape(note)}</li>" for note in notes):
        html += f'<ul class="alert alert-warning ps-5" role="note">{items}</ul>'
    return html + figures + "".join(_listing(cap) for cap in caps if cap.partners)


def _ways(cap: SiteCap) -> list[str]:
    return [BY_NAME, BY_POSITION, UNMATCHED] if cap.partners else [USED]


def _listing(cap: SiteCap) -> str:
    """List a site's channels by how they were matched, with their partners."""
    entries: dict[str, list[str]] = {way: [] for way in _ways(cap)}
    names = cap.own.names if cap.own else cap.partners
    for name, way, partner in zip(names, cap.ways, cap.partners, strict=True):
        if name is not None:
            entries[way].append(
                name if partner in (name, None) else f"{name} as {partner}"
            )
    facts = {_COLUMNS[way]: ", ".join(own) or None for way, own in entries.items()}
    title = f"Channels of {site_title(cap.site or '')}"
    title += "" if cap.own else ", by their names on the common maps"
    return f"<details><summary>{escape(title)}</summary>{facts_html(facts)}</details>"
