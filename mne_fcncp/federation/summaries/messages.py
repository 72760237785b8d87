"""Every message of the summaries. Requests are the same for all sites."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from mne_fcncp.federation.joint.caps import Cap
from mne_fcncp.inputs.parameters import Count, NonNegative, Positive, Whole
from mne_fcncp.messaging.fields import Matrix
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import SUMMARIES, TOTALS, Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Terms

Counted = Literal["subjects", "trials"]
Figure = Literal[
    "restart_stability",
    "resample_stability",
    "p_value",
    "coverage",
    "strength",
    "standard_error",
]


class RollCall(Message):
    """Request: say whether figures may leave under your name."""


class Consent(Message):
    """Reply to `RollCall`. ``counts`` are those that the site can add to totals.

    Without ``summaries``, a total must hide the site among ``min_sites``.
    """

    meaning = "whether the site gives summaries and counts, and its policy's min_sites"

    counts: list[Counted]
    summaries: bool
    min_sites: Count


class Cover(Message):
    """The sites that keep figures back, so that totals hide those without summaries.

    The fit's totals are over all sites, and concern ``strengths``. Those of ``counts``
    and effects need cover only if such a site is in them.
    """

    strengths: list[str] = Field(default_factory=list)
    counts: list[str] = Field(default_factory=list)


class CountUp(Message):
    """Request: add the ``counts`` that all sites can give to their totals."""

    meaning = "the numbers of subjects and trials"

    counts: list[Counted]
    cover: Cover


class Report(Message):
    """Request: tell of yourself what your policy allows."""


class SiteReport(Message):
    """Reply to `Report`. Lists of figures have an entry per shared component.

    ``maps`` is (n_shared, n_channels), on ``cap``. ``few`` are the components that too
    few subjects carry here: their maps are zero, and they have no strength. ``rare``
    are the modes of which entries are left out, since too few subjects have them.
    """

    meaning = (
        "the site's numbers of subjects and trials, its conditions and cap, and each "
        "component's scalp map or presence and strength, its stability, and whether "
        "one subject carries it"
    )

    subjects: Count | None
    trials: Whole | None
    conditions: list[str]
    cap: Cap | None
    maps: Matrix | None
    peak_channels: list[str | None]
    one_subject: list[bool | None]
    presence: list[str] | None
    figures: dict[Figure, list[float | None]]
    few: list[Whole]
    rare: list[Literal["channel", "condition"]]

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        n = len(self.peak_channels)
        lists = [self.one_subject, self.presence, *self.figures.values()]
        if any(own is not None and len(own) != n for own in lists):
            raise ValueError("expected one entry for each component")
        shape = self.cap and (n, len(self.cap.names))
        if self.maps is not None and self.maps.shape != shape:
            raise ValueError("expected a map on the cap for each component")
        if max(self.few, default=-1) >= n:
            raise ValueError("expected the numbers of components")
        return self

    def under(self, cover: Cover, site: str) -> Self:
        """Leave out what ``site`` keeps back, since terms of totals follow from it."""
        summed = ("strength", "standard_error") * (site in cover.strengths)
        figures = {k: own for k, own in self.figures.items() if k not in summed}
        counts = dict.fromkeys(["subjects", "trials"] * (site in cover.counts))
        return self.model_copy(update=counts | {"figures": figures})


class SiteCheck(Message):
    """A site's row of ``site_checks_``. None is unknown, or no low-pass filter."""

    lag: float | None
    lag_margin: NonNegative | None
    sfreq: Positive
    highpass: NonNegative
    lowpass: Positive | None
    reference: str | None
    recorded_reference: str | None
    channels: Count
    common_channels: Whole | None
    delay: float

    @classmethod
    def of(cls, row: dict[str, Any]) -> Self:
        """Return a row in the numbers that a message can hold."""
        odd = [
            k for k, v in row.items() if isinstance(v, float) and not math.isfinite(v)
        ]
        return cls.model_validate(row | dict.fromkeys(odd))

    def row(self) -> dict[str, Any]:
        """Return the row as it was."""
        return dict(self) | {"lowpass": self.lowpass or math.inf}


class CheckedReport(SiteReport):
    """Reply to `Report` in a study with averages, which are known by then."""

    meaning = (
        f"{SiteReport.meaning}; also its sampling rate, filters, reference and trigger "
        "delay, and the lag of its evoked response behind the other sites'"
    )

    check: SiteCheck


class Withheld(Message):
    """Reply to `Report`."""

    meaning = "that the site gives no summaries; no data"


class Share(Message):
    """Request: the study is over, and these are the consortium's results.

    ``reports`` has None for a site that gave none. ``p_values`` and ``agreement`` are
    FCNCP's, the latter of the sites that reported.
    """

    reports: dict[str, CheckedReport | SiteReport | None]
    cover: Cover
    totals: dict[str, Whole]
    p_values: list[float | None]
    agreement: dict[str, list[float]]


class Received(Message):
    """Reply to `Share`."""

    meaning = "that the consortium's results have arrived; no data"


def _disclose(request: Message, reply: Message) -> Disclosure:
    if isinstance(reply, SiteReport):
        modes = [] if reply.maps is None else ["channel"]
        return Disclosure(frozenset(modes), frozenset([SUMMARIES]))
    return Disclosure(extras=frozenset([TOTALS] if isinstance(reply, Terms) else []))


# Only a study that has totals needs a roll call.
ROLL_MESSAGES = MessageSet((RollCall, CountUp), (Consent, Terms), Terms, _disclose)
REPORT_MESSAGES = MessageSet(
    (Report, Share),
    (SiteReport, CheckedReport, Withheld, Received),
    Received,
    _disclose,
)
