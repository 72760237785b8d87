"""What a site of a decomposition study would send, for its operator's eyes."""

import numpy as np

from mne_fcncp.federation.effects.messages import EFFECTS_MESSAGES
from mne_fcncp.federation.joint.caps import Cap
from mne_fcncp.federation.summaries import messages as m
from mne_fcncp.messaging.policy import SUMMARIES
from mne_fcncp.messaging.protocol import Message, State
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.study.methods.stages import StudySite
from mne_fcncp.tensors.labelled import describe_electrodes, tensor_info

# Stand-ins for replies, each with how often it is sent.
Preview = list[tuple[Message, str]]


def once(*replies: Message) -> Preview:
    """Return the preview of replies that are sent once."""
    return [(reply, f"once ({reply.meaning})") for reply in replies]


def after_fit(site: StudySite, fields: State, checked: bool) -> Preview:
    """Return that of the later stages. ``fields`` are the largest of the report's."""
    if not (site.roll or site.consents):
        return []
    replies: Preview = []
    if site.roll:
        counts = Terms(exact=dict.fromkeys(site.roll.consent.counts, np.zeros(())))
        replies += [*once(site.roll.consent), (counts, f"once ({m.CountUp.meaning})")]
    if site.maps:
        replies += site.maps.preview()
    report: Message = m.Withheld()
    if site.consents:
        tensor = site.fit.tensor
        if checked:
            fields = fields | {"check": dict.fromkeys(m.SiteCheck.model_fields, 0)}
        report = (m.CheckedReport if checked else m.SiteReport).model_construct(
            subjects=0,
            trials=0,
            conditions=[""] * tensor.sizes.get("condition", 0),
            cap=Cap.of(tensor["channel"].values.tolist(), tensor_info(tensor)),
            **fields,
        )
    return replies + once(report, m.Received())


def describe(site: StudySite, left_out: list[str]) -> list[str]:
    """Return lines on the cap, the summaries, the axes ``left_out`` and the tests."""
    lines = [
        *describe_electrodes(site.fit.tensor),
        f"Summaries under the site's name ({SUMMARIES!r}, and min_cell subjects): "
        + ("allowed" if site.consents else "withheld"),
    ]
    if left_out:
        lines.append(
            f"The sites will agree on {', '.join(left_out)}. This check uses the "
            "site's own defaults; the run, those that suit all."
        )
    if not (site.roll or site.consents):
        lines.append(
            "  If another site gives some, this one also sends Withheld and Received, "
            "which hold no data."
        )
    if site.effects:
        kinds = ", ".join(kind.__name__ for kind in EFFECTS_MESSAGES.replies)
        lines += ["", f"Tests (in the audit log: {kinds}):"]
        lines += [f"  {line}" for line in site.effects.preview()]
    return lines
