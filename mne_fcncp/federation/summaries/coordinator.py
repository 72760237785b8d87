"""The coordinator's side of the roll call and of the reports."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from pydantic import TypeAdapter

from mne_fcncp.federation.summaries import messages as m
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.procedure import require_kind
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.subtraction import given_away
from mne_fcncp.messaging.sums import add_up

_REPORTS = TypeAdapter(dict[str, m.CheckedReport | m.SiteReport | None])


def hidden_sites(
    consents: Mapping[str, m.Consent], totals: Sequence[Collection[str]] = ()
) -> list[str]:
    """Return the sites that name no figure of which there is a total.

    A total, less the named figures, is that of the remaining sites. So a site that
    withholds is joined by others, the last by name, until they are as many as it asks,
    and until ``totals``, each over the sites that it lists, do not give it away.
    """
    silent = _silent(consents)
    asked = [max(consents[site].min_sites, 2) for site in silent]
    most = len(consents) - max([len(asked), *asked])
    named: list[list[str]] = []
    for site in sorted(consents.keys() - silent):
        if len(named) < most and not given_away(silent, [*totals, *named, [site]]):
            named.append([site])
    return sorted(set(consents).difference(*named))


def _silent(consents: Mapping[str, m.Consent]) -> set[str]:
    return {site for site, own in consents.items() if not own.summaries}


class RollCoordinator:
    """Find out who consents, and add up the sites' subjects and trials.

    ``tested`` returns the sites of each test, whose sizes are totals too.
    """

    def __init__(
        self, sites: Sequence[str], tested: Callable[[], list[list[str]]]
    ) -> None:
        self._sites, self._tested, self.step = sorted(sites), tested, 0
        self.cover = m.Cover()
        self.totals: dict[Any, int] = {}

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, or nothing at the end."""
        due = [m.RollCall(), m.CountUp(counts=[*self.totals], cover=self.cover)][
            self.step :
        ]
        return dict.fromkeys(self._sites, due[0]) if due else {}

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` is of the kind that is due."""
        if self.step or not isinstance(reply, m.Consent):
            raise ProtocolError(f"The reply {type(reply).__name__} is not due now.")

    def advance(self, replies: Mapping[str, Any]) -> None:
        """Take the next step."""
        if self.step:
            totals = add_up(replies)
            check_shapes(totals, dict.fromkeys(self.totals, ()))
            self.totals = {name: max(int(totals[name]), 0) for name in self.totals}
        else:
            counts = set.intersection(*(set(own.counts) for own in replies.values()))
            tested, silent = self._tested(), _silent(replies)
            if given_away(silent, [*tested, self._sites]):
                counts = set()
            counted = tested + [self._sites] * bool(counts)
            hidden = hidden_sites(replies, counted)
            at_risk = any(silent.intersection(sites) for sites in counted)
            self.cover = m.Cover(
                strengths=hidden, counts=hidden if at_risk else sorted(silent)
            )
            self.totals = dict.fromkeys(sorted(counts), 0)
        self.step += 1

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {"step": self.step, "cover": self.cover, "totals": self.totals}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.step, self.totals = state["step"], state["totals"]
        self.cover = m.Cover.model_validate(state["cover"])


class ReportCoordinator:
    """Gather the sites' reports, and hand all of them on. It waits for `begin`."""

    def __init__(self, sites: Sequence[str]) -> None:
        self._sites, self.step = sorted(sites), 0
        self._known: m.Share | None = None
        self._n_shared = 0
        self._reports: dict[str, m.SiteReport | None] = {}

    def begin(self, n_shared: int, known: m.Share) -> None:
        """Go on, now that all of the results but the reports are ``known``."""
        self._n_shared, self._known = n_shared, known

    @property
    def outcome(self) -> m.Share | None:
        """The consortium's results, once the sites have reported."""
        if self._known is None or not self.step:
            return None
        agreement = {s: a for s, a in self._known.agreement.items() if self._reports[s]}
        update = {"reports": self._reports, "agreement": agreement}
        return self._known.model_copy(update=update)

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, or nothing."""
        if self._known is None or self.step == 2:
            return {}
        return dict.fromkeys(self._sites, self.outcome or m.Report())

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers the request that is due."""
        require_kind(reply, m.Received if self.step else m.SiteReport | m.Withheld)
        if isinstance(reply, m.SiteReport) and len(reply.one_subject) != self._n_shared:
            raise ProtocolError(f"Expected a report of {self._n_shared} components.")

    def advance(self, replies: Mapping[str, Any]) -> None:
        """Take the next step."""
        if not self.step:
            self._reports = {
                site: None if isinstance(replies[site], m.Withheld) else replies[site]
                for site in self._sites
            }
        self.step += 1

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {"step": self.step, "reports": self._reports}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.step = state["step"]
        self._reports = _REPORTS.validate_python(state["reports"])
