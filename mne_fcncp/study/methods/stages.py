"""The order of a study: axes, design check, fit, roll call, tests, maps, reports.

Axes are agreed only if the study file leaves some out. An FCNCP study without
tests or averages has no totals, and so no roll call. It ends with the fit unless a
site offers a report.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mne.utils import logger

from mne_fcncp.federation.effects.coordinator import EffectsCoordinator
from mne_fcncp.federation.effects.messages import EFFECTS_MESSAGES, Tally
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.federation.maps.coordinator import MapsCoordinator
from mne_fcncp.federation.maps.messages import MAPS_MESSAGES
from mne_fcncp.federation.summaries import messages as m
from mne_fcncp.federation.summaries.coordinator import (
    ReportCoordinator,
    RollCoordinator,
)
from mne_fcncp.federation.summaries.site import ReportSite, RollSite
from mne_fcncp.inputs.roster import Roster
from mne_fcncp.messaging.chain import MAIN, Chain, ChainedParticipant
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.procedure import Phase, Procedure
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.study.methods.agreement import AxesCoordinator

if TYPE_CHECKING:
    from mne_fcncp.federation.effects.site import EffectsSite
    from mne_fcncp.federation.maps.site import MapsSite


class StudyLeader(Procedure):
    """The coordinator of a whole study.

    ``fit`` is its method's. Once that is over, it has ``n_shared`` components, and its
    ``findings()`` are the fields of `Share` that it knows. Without ``totals``, it says
    whether a site ``offered`` a report.
    """

    def __init__(
        self,
        fit: Any,
        tests: Sequence[PlannedTest],
        sites: list[str],
        *,
        totals: bool,
        reports: bool = True,
        axes: AxesCoordinator | None = None,
    ) -> None:
        self.fit, self.axes = fit, axes
        self.effects = EffectsCoordinator(tests, sites) if tests else None
        self.maps = None
        if self.effects and any(test.has_maps for test in tests):
            self.maps = MapsCoordinator(self.effects)
        self.roll = RollCoordinator(sites, self._tested_sites) if totals else None
        self.reports = ReportCoordinator(sites)
        self._reporting = reports
        self._parts = {"tests": self.effects, MAIN: fit, "roll": self.roll}
        self._parts |= {"maps": self.maps, "reports": self.reports, "axes": axes}
        super().__init__(sites)

    def phases(self) -> Iterator[Phase]:
        """Yield the stages of a study, in their order."""
        if self.axes:
            yield self.axes

        # The design is checked first, so that no fit is made for tests that cannot run.
        if self.effects:
            yield self.effects
            for test, plan in zip(self.effects.tests, self.effects.plans, strict=True):
                for note in plan.notes + plan.withheld:
                    logger.warning(f"Test {test.title!r}: {note}")

        yield self.fit

        cover, totals = m.Cover(), {}
        if self.roll:
            yield self.roll
            cover, totals = self.roll.cover, self.roll.totals

        if self.effects:
            self.effects.begin(self.fit.n_shared)
            yield self.effects

        if self.maps:
            self.maps.begin()
            yield self.maps

        if self._reporting and (self.roll or self.fit.offered):
            known = m.Share(
                reports={}, cover=cover, totals=totals, **self.fit.findings()
            )
            self.reports.begin(self.fit.n_shared, known)
            yield self.reports

    def _tested_sites(self) -> list[list[str]]:
        return self.effects.present if self.effects else []

    @property
    def step(self) -> int:
        """The number of exchanges completed so far."""
        return sum(part.step for part in self._parts.values() if part)

    def get_state(self) -> State:
        """Return each stage's state by name, so that a release can add a stage."""
        return Chain(self._parts).get_state()

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        Chain(self._parts).set_state(state)
        self._begin([])


class StudySite(ChainedParticipant):
    """A site's side of a whole study.

    ``fit`` is its method's, which takes ``messages``. ``build`` makes the model of a
    finished fit, and ``report`` the site's report from that, or is None without
    consent. ``check`` returns its row of ``site_checks_``, if its settings are known.
    ``files`` are for the site's own record, and are never sent.
    """

    def __init__(
        self,
        fit: Any,
        messages: MessageSet,
        effects: "EffectsSite | None",
        maps: "MapsSite | None",
        roll: RollSite | None,
        build: Callable[[], Any],
        report: Callable[[Any], m.SiteReport] | None,
        check: Callable[[], dict[str, Any]] | None,
        files: Roster,
    ) -> None:
        self.fit, self.effects, self.maps, self.roll = fit, effects, maps, roll
        self.check, self.files = check, files
        self._build, self._report = build, report
        self.reports = ReportSite(self._tell)
        super().__init__(
            {
                "tests": (effects, EFFECTS_MESSAGES),
                MAIN: (fit, messages),
                "roll": (roll, m.ROLL_MESSAGES),
                "maps": (maps, MAPS_MESSAGES),
                "reports": (self.reports, m.REPORT_MESSAGES),
            }
        )

    @property
    def consents(self) -> bool:
        """Whether figures may leave under the site's name."""
        return self._report is not None

    @property
    def _cover(self) -> m.Cover:
        return self.roll.cover if self.roll else m.Cover()

    @cached_property
    def model(self) -> Any:
        """What the site knows of the fit."""
        if self.fit.outcome is None:
            raise ProtocolError("The fit is not over.")
        return self._build()

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        if self.effects:
            self.effects.hidden = self.fit.name in self._cover.counts
        reply = super().handle(request)
        if self.effects and isinstance(request, Tally):
            for test, part in zip(self.effects.tests, self.effects.parts, strict=True):
                if not part.admitted:
                    logger.warning(
                        f"This site is not in the test {test.title!r}. To see why, run "
                        "the same command with --check --details."
                    )
        return reply

    def _tell(self) -> m.SiteReport | m.Withheld:
        if self._report is None:
            return m.Withheld()
        return self._report(self.model).under(self._cover, self.fit.name)
