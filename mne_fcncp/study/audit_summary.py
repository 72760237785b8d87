"""A site's audit log, as a table and as a page for a data protection officer."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import AwareDatetime, BaseModel, ValidationError

from mne_fcncp.inputs.sites import PERSONAL_MODES
from mne_fcncp.messaging.audit import AUDIT_FILE, AUDIT_VERSION
from mne_fcncp.messaging.codec import printable
from mne_fcncp.storage import PathLike, encoding_of

if TYPE_CHECKING:
    import pandas as pd

# How every entry begins. A line that does so and is not JSON was cut by a crash.
_OPENING = '{"version": '
_MEANINGS = {
    "Hello": "opens a connection with the site's name and a random number",
    "Refusal": "declines a request with a one-word reason",
    "Candidates": "profiles of all the site's components, private ones included",
    "Upload": "the site's version of the shared profiles, and its fit",
    "Contribution": "sums over all subjects for exact coupling, and the site's fit",
    "Done": "the site's final fit",
}


class _Entry(BaseModel):
    time: AwareDatetime
    site: str
    round: int
    kind: str
    modes: list[str]
    extras: list[str]
    shapes: dict[str, list[int]]
    values: dict[str, Any]
    bytes: int
    sha256: str


def read_audit(log: PathLike) -> "pd.DataFrame":
    """Read a site's audit log.

    Parameters
    ----------
    log : path-like
        The file ``audit.jsonl``, or the output folder that holds it.

    Returns
    -------
    messages : pandas.DataFrame
        One row per outgoing message: ``time``, ``site``, ``round``, ``kind``, the
        ``modes`` and ``extras`` that the policy allowed, the ``shapes`` of its
        arrays, its other ``values``, its size in ``bytes`` and its ``sha256``.
    """
    import pandas as pd

    rows = [dict(entry) for entry in _read(_locate(log))[0]]
    return pd.DataFrame(rows, columns=list(_Entry.model_fields))


def summarize_audit(log: PathLike) -> str:
    """Say in plain words what a site has sent.

    Parameters
    ----------
    log : path-like
        The file ``audit.jsonl``, or the output folder that holds it.

    Returns
    -------
    summary : str
        The period, the totals, and the number and content of each kind of message.
    """
    path = _locate(log)
    entries, cut = _read(path)
    lines = [f"Audit log {path}"]
    if entries:
        lines += _overview(entries)
    else:
        lines.append("No message was sent.")
    for kind in dict.fromkeys(entry.kind for entry in entries):
        lines += ["", *_section(kind, [e for e in entries if e.kind == kind])]
    if cut:
        lines += [
            "",
            f"Incomplete lines: {', '.join(map(str, cut))}. A crash leaves such a "
            "line; a message is sent only after its line is complete.",
        ]
    return "\n".join(printable(line, 1000) for line in lines)


def format_contents(shapes: dict[str, list[int]], values: dict[str, Any]) -> list[str]:
    """Return a line for each field of a message."""
    lines = [
        f"{name}: {' x '.join(map(str, shape)) or 1} values"
        for name, shape in shapes.items()
    ]
    for name, value in values.items():
        if isinstance(value, int | float):
            lines.append(f"{name}: one number")
        else:
            lines.append(f"{name}: {'random' if name == 'instance' else repr(value)}")
    return lines


def _overview(entries: list[_Entry]) -> list[str]:
    modes = {mode for entry in entries for mode in entry.modes}
    extras = {extra for entry in entries for extra in entry.extras}
    personal = modes.intersection(PERSONAL_MODES)
    times = [entry.time for entry in entries]
    n_repeats = len(entries) - len({entry.sha256 for entry in entries})
    return [
        f"Site: {', '.join(sorted({entry.site for entry in entries}))}",
        f"Period: {min(times):%Y-%m-%d %H:%M:%S} to {max(times):%Y-%m-%d %H:%M:%S %Z}",
        f"Sent: {_amount(entries)}"
        + (f", of which {n_repeats:,} repeated an earlier one" if n_repeats else ""),
        f"Modes that left the site: {', '.join(sorted(modes)) or 'none'}",
        f"Subject or trial modes among them: {', '.join(sorted(personal)) or 'none'}",
        f"Sent by special permission: {', '.join(sorted(extras)) or 'nothing'}",
    ]


def _section(kind: str, entries: list[_Entry]) -> list[str]:
    first, last = min(e.round for e in entries), max(e.round for e in entries)
    rounds = f"round {first}" if first == last else f"rounds {first} to {last}"
    contents = dict.fromkeys(
        line
        for entry in entries
        for line in format_contents(entry.shapes, entry.values)
    )
    meaning = [f"    ({_MEANINGS[kind]})"] if kind in _MEANINGS else []
    return [
        f"{kind}: {_amount(entries)}, {rounds}",
        *meaning,
        *(f"    {line}" for line in contents),
    ]


def _amount(entries: list[_Entry]) -> str:
    n_bytes = sum(entry.bytes for entry in entries)
    return f"{len(entries):,} message{'s' * (len(entries) > 1)}, {n_bytes:,} bytes"


def _locate(log: PathLike) -> Path:
    path = Path(log).expanduser()
    path = path / AUDIT_FILE if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no audit log {path}. Give the output folder of 'mne-fcncp join'."
        )
    return path


def _read(path: Path) -> tuple[list[_Entry], list[int]]:
    """Return the entries, and the numbers of the lines that a crash cut short."""
    entries, cut = [], []
    with path.open("rb") as start:
        encoding = encoding_of(start.read(4))
    with path.open(encoding=encoding, errors="replace") as file:
        for number, text in enumerate(file, 1):
            if not (line := text.lstrip("\ufeff").strip()):
                continue
            try:
                content = json.loads(line)
            except (ValueError, RecursionError):
                if _OPENING.startswith(line.rstrip("\0")[: len(_OPENING)]):
                    cut.append(number)
                    continue
                content = None
            entries.append(_check(content, f"{path}, line {number}"))
    return entries, cut


def _check(content: Any, where: str) -> _Entry:
    match content:
        case {"version": int(version)} if version > AUDIT_VERSION:
            raise ValueError(
                f"{where} has format version {version}, and this mne-fcncp reads "
                f"versions up to {AUDIT_VERSION}. Upgrade mne-fcncp."
            )
    try:
        return _Entry.model_validate(content)
    except ValidationError:
        raise ValueError(
            f"{where} is not an entry of an audit log. Give the {AUDIT_FILE} that "
            "'mne-fcncp join' wrote, unedited."
        ) from None
