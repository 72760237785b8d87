"""A site's audit log, as a table and as a page for a data protection officer."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import AwareDatetime, BaseModel, ValidationError

from mne_fcncp.federation.fcncp.messages import FCNCP_MESSAGES
from mne_fcncp.federation.summaries.messages import Withheld
from mne_fcncp.inputs.encodings import encoding_of
from mne_fcncp.inputs.sites import PERSONAL_MODES
from mne_fcncp.messaging.audit import AUDIT_FILE, AUDIT_VERSION, describe
from mne_fcncp.messaging.codec import encode, printable
from mne_fcncp.messaging.control import Hello, Refusal, Skipped
from mne_fcncp.messaging.key_agreement import KeyOffer
from mne_fcncp.messaging.masking import mask
from mne_fcncp.messaging.policy import CONSENTS
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.storage import PathLike
from mne_fcncp.study.kits.consent import MASKED, as_screen

if TYPE_CHECKING:
    import pandas as pd

# How every entry begins. A line that does so and is not JSON was cut by a crash.
_OPENING = '{"version": '
_CONTROL = (Hello.__name__, Refusal.__name__)
# These answer no round, and hold nothing from the recordings.
_FORMAL = (*_CONTROL, KeyOffer.__name__, Skipped.__name__)
# Version 1 did not record what a kind of message means.
_KINDS: list[type[Message]] = [Hello, Refusal, *FCNCP_MESSAGES.replies]
_MEANINGS = {kind.__name__: kind.meaning for kind in _KINDS}
# The fields in which a site says what its policy's min_cell kept back.
_SMALL_CELLS = ("held_back", "few", "rare")
_UNKNOWN = "not recorded in this version of the log"
_MASKED = f"masked: random numbers, of which {MASKED}"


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
    # Not in version 1, which had no masks.
    study: str = ""
    study_sha256: str = ""
    recipient: str = ""
    masked: bool = False
    request: str = ""
    meaning: str = ""
    # Not in the logs of 0.1.0.
    n_subjects: int | None = None

    @property
    def words(self) -> str:
        return self.meaning or _MEANINGS.get(self.kind, "")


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
        arrays, its other ``values``, its size in ``bytes`` and its ``sha256``; the
        ``study``, its digest ``study_sha256`` and the ``recipient``; whether it was
        ``masked``, and then for which ``request``; its ``meaning``; the site's
        ``n_subjects``; and the ``run``, counted from 1.
    """
    import pandas as pd

    runs = enumerate(_runs(_read(_locate(log))[0]), 1)
    rows = [dict(entry, run=number) for number, run in runs for entry in run]
    return pd.DataFrame(rows, columns=[*_Entry.model_fields, "run"])


def summarize_audit(log: PathLike, *, details: bool = True) -> str:
    """Say in plain words what a site has sent.

    Parameters
    ----------
    log : path-like
        The file ``audit.jsonl``, or the output folder that holds it.
    details : bool
        Follow the summary with each run's totals, and the number, size and fields of
        each kind of message.

    Returns
    -------
    summary : str
        What left, to whom, masked or under the site's name; what was withheld; and
        whether the log has gaps.
    """
    path = _locate(log)
    entries, cut = _read(path)
    runs = _runs(entries)
    summary = _summary(entries, len(runs)) if runs else ["No message was sent."]
    lines = [f"Audit log {path}", *as_screen(summary + _gaps(runs, cut)).split("\n")]
    for number, run in enumerate(runs if details else [], 1):
        lines += ["", f"Run {number} of {len(runs)}", *_overview(run)]
        kinds: dict[tuple[str, str], list[_Entry]] = {}
        for entry in run:
            kinds.setdefault((entry.kind, entry.request), []).append(entry)
        for alike in kinds.values():
            lines += ["", *_section(alike)]
    return "\n".join(printable(line, 1000) for line in lines)


def preview_messages(replies: Iterable[tuple[Message, str]]) -> list[str]:
    """Return lines on all that a site would send, from `Method.preview`."""
    lines = [
        "Hello, on each connection: the site's name and version, and a random number"
    ]
    any_masked = False
    for reply, often in replies:
        sent, contents, note = reply, _contents(*describe(reply)), ""
        if isinstance(reply, Terms):  # with no peer, this only gives the size
            sent, any_masked = mask(reply, bytes(32), [], b""), True
            contents, note = ["; ".join(contents)], ", masked"
        size = len(encode(0, bytes(32), sent))
        lines.append(f"{type(reply).__name__}, {often}: about {size:,} bytes{note}")
        lines += [f"    {line}" for line in contents]
    if any_masked:
        lines.append(f"KeyOffer, whenever a site has started: {KeyOffer.meaning}")
    lines.append("Refusal, if the site declines a request: a one-word reason")
    return lines + [f"({_MASKED})"] * any_masked


def _contents(shapes: dict[str, list[int]], values: dict[str, Any]) -> list[str]:
    """Return a line for each field of a message."""
    lines = [
        f"{name}: {' x '.join(map(str, shape))} values"
        if shape
        else f"{name}: one number"
        for name, shape in shapes.items()
    ]
    for name, value in values.items():
        if isinstance(value, int | float):
            lines.append(f"{name}: one number")
        else:
            lines.append(f"{name}: {'random' if name == 'instance' else repr(value)}")
    return lines


def _runs(entries: list[_Entry]) -> list[list[_Entry]]:
    """Split where the study changes, or a site that had answered is back at round 0."""
    runs: list[list[_Entry]] = []
    study, answered = "", False
    for entry in entries:
        # A lost reply to round 0 is repeated, but these two give the site's own round.
        anew = answered and entry.round == 0 and entry.kind in _CONTROL
        if not runs or anew or study not in ("", entry.study_sha256):
            runs.append([])
            answered = False
        runs[-1].append(entry)
        study, answered = entry.study_sha256, answered or entry.kind not in _CONTROL
    return runs


def _summary(entries: list[_Entry], n_runs: int) -> list[str]:
    """Say what left: each kind of masked sum by its consent, and all else by itself."""
    masked, named = [], []
    for entry in entries:
        if entry.masked:
            consents = [CONSENTS[c].masked for c in entry.extras if c in CONSENTS]
            masked += [words for words in consents if words] or [entry.words]
        elif entry.kind not in _FORMAL and _holds_anything(entry):
            named.append(entry.words)
    lines = [
        f"Study: {_listed(entry.study for entry in entries)}",
        f"From: site {_listed(entry.site for entry in entries)}. Subjects: "
        f"{_listed(entry.n_subjects for entry in entries)}",
        f"To: {_listed(entry.recipient for entry in entries)}",
        f"When: {_period(entries)}, in {n_runs} run{'s' * (n_runs > 1)}",
    ]
    for heading, said in [
        (f"Left masked ({MASKED}):", masked),
        ("Left under the site's name:", named),
    ]:
        lines += [heading, *(f"- {w}" for w in dict.fromkeys(said or ["no data"]))]
    personal = any(set(entry.modes) & set(PERSONAL_MODES) for entry in entries)
    return [
        *lines,
        f"Values listed by subject or trial: {'YES' if personal else 'none'}",
        f"Withheld, as far as the log shows: {_withheld(entries) or 'nothing'}",
    ]


def _holds_anything(entry: _Entry) -> bool:
    given = any(value is not None for value in entry.values.values())
    return given or any(map(math.prod, entry.shapes.values()))


def _withheld(entries: list[_Entry]) -> str:
    fields = [field for e in entries for field in (e.values | e.shapes).items()]
    signs = {
        "summaries": any(entry.kind == Withheld.__name__ for entry in entries),
        "what rests on too few subjects": any(
            name.endswith(_SMALL_CELLS) and held not in ("nothing", False, [0])
            for name, held in fields
        ),
        "a reply that the policy forbids": ("reason", "policy") in fields,
    }
    return "; ".join(words for words, found in signs.items() if found)


def _gaps(runs: list[list[_Entry]], cut: list[int]) -> list[str]:
    """Return lines on whether the log has a whole line for every round."""
    lines = []
    for number, run in enumerate(runs, 1):
        rounds = {entry.round for entry in run if entry.kind not in _FORMAL}
        if n_missing := max(rounds, default=-1) + 1 - len(rounds):
            lines.append(
                f"The log is NOT intact: run {number} lacks {n_missing:,} round(s)."
            )
    if cut:
        which = "Line {} is" if len(cut) == 1 else "Lines {} are"
        lines.append(
            f"{which.format(', '.join(map(str, cut)))} incomplete. A crash leaves such "
            "a line; a message is sent only after its line is complete."
        )
    return lines or [
        "The log looks intact: no line is cut short, and no round is skipped. It is a "
        "plain file, so that does not rule out an edit."
    ]


def _overview(entries: list[_Entry]) -> list[str]:
    last = entries[-1]
    study = last.study_sha256 and f"{last.study} (digest {last.study_sha256[:16]})"
    masked = [entry for entry in entries if entry.masked]
    readable = [entry for entry in entries if not entry.masked]
    modes = {mode for entry in entries for mode in entry.modes}
    named = {mode for entry in readable for mode in entry.modes}
    extras = {extra for entry in entries for extra in entry.extras}
    personal = modes.intersection(PERSONAL_MODES)
    n_repeats = len(entries) - len({entry.sha256 for entry in entries})
    return [
        f"Study: {study or _UNKNOWN}",
        f"Recipient: {_listed(entry.recipient for entry in entries)}",
        f"Site: {', '.join(sorted({entry.site for entry in entries}))}",
        f"Period: {_period(entries)}",
        f"Sent: {_amount(entries)}"
        + (f", of which {n_repeats:,} repeated an earlier one" if n_repeats else ""),
        f"Masked: {_amount(masked)}",
        f"Readable by the recipient, under the site's name: {_amount(readable)}",
        f"Modes that left the site{' unmasked' * bool(masked)}: "
        f"{', '.join(sorted(named)) or 'none'}",
        f"Subject or trial modes among them: {', '.join(sorted(personal)) or 'none'}",
        f"Sent by special permission: {', '.join(sorted(extras)) or 'nothing'}",
    ]


def _section(entries: list[_Entry]) -> list[str]:
    first, last = min(e.round for e in entries), max(e.round for e in entries)
    rounds = f"round {first}" if first == last else f"rounds {first} to {last}"
    shapes: dict[str, list[list[int]]] = {}
    for entry in entries:
        for name, shape in entry.shapes.items():
            shapes.setdefault(name, []).append(shape)
    contents = []
    for name, found in shapes.items():
        largest = max(found, key=math.prod)
        varies = " at most" * any(shape != largest for shape in found)
        contents += [line + varies for line in _contents({name: largest}, {})]
    contents += dict.fromkeys(s for e in entries for s in _contents({}, e.values))
    entry = entries[-1]
    notes = [f"({note})" for note in (entry.words, _MASKED * entry.masked) if note]
    kind = f"{entry.kind} for {entry.request}" if entry.request else entry.kind
    return [
        f"{kind}: {_amount(entries)}, {rounds}",
        *(f"    {line}" for line in notes + contents),
    ]


def _period(entries: list[_Entry]) -> str:
    times = [entry.time for entry in entries]
    return f"{min(times):%Y-%m-%d %H:%M:%S} to {max(times):%Y-%m-%d %H:%M:%S %Z}"


def _listed(values: Iterable[object]) -> str:
    return "; ".join(dict.fromkeys(str(one) for one in values if one)) or _UNKNOWN


def _amount(entries: list[_Entry]) -> str:
    if not entries:
        return "nothing"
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
