"""The coordinator of the averages and maps: it passes each total back to the sites."""

from collections.abc import Iterator

from mne_fcncp.federation.effects.coordinator import EffectsCoordinator
from mne_fcncp.federation.maps import messages as m
from mne_fcncp.federation.maps.axes import CommonAxes, common_axes
from mne_fcncp.federation.maps.cohort import Cohort
from mne_fcncp.federation.maps.procedure import Outcome, Run, sum_maps
from mne_fcncp.messaging.procedure import Phase, Procedure, ask, ask_totals
from mne_fcncp.messaging.protocol import Message


class MapsCoordinator(Procedure):
    """Sums the maps of the subjects that ``effects`` has settled: see `begin`.

    At the end it has the common ``axes`` and the ``outcome``, as has every site.
    """

    axes: CommonAxes
    outcome: Outcome | None = None

    def __init__(self, effects: EffectsCoordinator) -> None:
        self._effects = effects
        super().__init__(effects.sites)

    def begin(self) -> None:
        """Go on, now that ``effects`` has finished."""
        if not self.step:
            self._begin([])

    def phases(self) -> Iterator[Phase]:
        """Yield the exchanges."""
        if not self._effects.finished:
            return
        self.axes = common_axes((yield from ask(m.ShowMaps(), m.MapAxes)))

        pairs = zip(self._effects.tests, self._effects.plans, strict=True)
        mapped = [(test, plan) for test, plan in pairs if test.has_maps]
        cohorts = [Cohort.empty(self.axes, len(t.groups(p.levels))) for t, p in mapped]
        run = Run(sum_maps([test for test, _ in mapped], cohorts, silent=False))
        request: Message = m.BeginMaps(sites=self.axes.sites)
        while run.outcome is None:
            totals = yield from ask_totals(request, **run.shapes)
            run.advance(totals)
            request = m.AddOn(totals=totals)
        yield from ask(request, m.Kept)
        self.outcome = run.outcome
