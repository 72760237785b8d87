"""A site: it keeps its subjects' scores and table, and gives its terms of the tests."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.cells import safe_subjects
from mne_fcncp.federation.effects.design import Sample, Variables
from mne_fcncp.federation.effects.part import Part
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.messaging.policy import SUMMARIES
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.subtraction import given_away

if TYPE_CHECKING:
    from mne_fcncp.tensors.regions import SiteRegions

# By whether a site without summaries has several groups.
_BY_GROUP = {
    True: "If no other site without summaries has one of these groups, its size and "
    "mean here can follow from the totals by group",
    False: "With one group and no summaries, the site may be left out of this test, "
    "since the totals by group could show its size and mean",
}


class Scores(NamedTuple):
    """``values``, (n_subjects, n_conditions, n_components), on one scale at all sites.

    A component is all NaN if the site cannot see it, or if it is ``lost``: not found
    again in a fit that the test would not be circular on.
    """

    values: np.ndarray
    lost: np.ndarray


# From what to score, and whether the profiles must not have seen the conditions.
Scorer = Callable[[m.Basis, bool], Scores]


class EffectsSite:
    """One site's side of the tests: a state machine.

    ``scorer`` is first called after the fit, and ``regions`` score the tests of
    regions. An average or a test of the map has no scores: here its subjects are
    settled, and `MapsSite` sums their maps. No sum singles out fewer than ``min_cell``
    subjects, and only with ``summaries`` does a figure leave under the site's name,
    unless it is ``hidden`` for another's sake. Once the tests are over, ``outcome`` is
    the coordinator's last request.
    """

    def __init__(
        self,
        name: str,
        tests: Sequence[PlannedTest],
        sample: Sample,
        scorer: Scorer | None,
        regions: "SiteRegions | None" = None,
        *,
        min_cell: int,
        summaries: bool,
    ) -> None:
        self.name, self.tests, self.sample = name, list(tests), sample
        self._scorer, self.summaries, self.hidden = scorer, summaries, False
        self.regions, self.min_cell = regions, min_cell
        variables = [self._variables(test) for test in tests]
        kept = safe_subjects(
            [v.own_design() for v in variables],
            [v.complete for v in variables],
            min_cell,
            lambda number, rows: variables[number].varies(rows),
        )
        self.parts = [
            Part(own, rows, min_cell) for own, rows in zip(variables, kept, strict=True)
        ]
        self._step = 0
        self.outcome: Any = None

    def _variables(self, test: PlannedTest) -> Variables:
        site = f"Site {self.name!r}, test" if self.name else "Test"
        unscored = None
        if self.regions and test.regions:
            unscored = self.regions.lacking(test.regions)
        return Variables(test, self.sample, f"{site} {test.title!r}: ", unscored)

    @property
    def _named(self) -> bool:
        return self.summaries and not self.hidden

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        if type(request) not in m.EFFECTS_MESSAGES.requests[self._step :][:1]:
            raise ProtocolError(f"The request {type(request).__name__} is not due now.")
        if any(isinstance(v, list) and len(v) != len(self.parts) for _, v in request):
            raise ProtocolError("Expected one entry for each of the study's tests.")
        before = self.get_state()
        try:
            reply = self._answer(request)
        except ProtocolError:
            self.set_state(before)
            raise
        self._step += 1
        return reply

    def _answer(self, request: Any) -> Message:
        parts, sample = self.parts, self.sample

        def each(method: Callable[..., Any], *entries: Sequence[Any]) -> list[Any]:
            return list(map(method, parts, *entries))

        match request:
            case m.Enquire():
                return m.Codebook(
                    codings=each(Part.coding),
                    source=sample.source,
                    gives_summaries=self.summaries,
                )
            case m.Tally():
                self._enter(request.present)
                counts = [sample.n_trials] * len(parts)
                return m.join_terms(each(Part.tally, request.levels, counts))
            case m.CompareUnits():
                return m.Doubts(columns=each(Part.doubts, request.sizes))
            case m.Score():
                return self._score(request)
            case m.Multiply():
                return m.join_terms(each(Part.products, request.tested))
            case m.Residuals():
                fits = request.coefficients, request.inverses, request.several
                return m.join_terms(each(Part.residuals, *fits))
            case m.Summarise():
                pairs = zip(parts, request.named, strict=True) if self._named else ()
                summaries = [part.summary() if named else None for part, named in pairs]
                return m.SiteEffects(summaries=summaries)
        self.outcome = request
        return m.Noted()

    def _enter(self, present: list[list[str]]) -> None:
        if not self.summaries and given_away([self.name], present):
            raise ProtocolError("The tests' totals would give this site's own away.")
        for part, sites in zip(self.parts, present, strict=True):
            part.admitted = self.name in sites

    def _score(self, request: m.Score) -> Message:
        scorer, terms = self._scorer and cache(self._scorer), []
        for part, test, basis in zip(
            self.parts, self.tests, request.bases, strict=True
        ):
            shape = (*self.sample.usable.shape, test.n_scores(request.n_components))
            values, lost = np.full(shape, np.nan), np.zeros(shape[2], bool)
            if part.rows.any() and shape[2]:
                if basis != "tensor" and self.sample.source not in m.WITH_TRIALS:
                    raise ProtocolError("This site has no single trials to score.")
                if self.regions and test.regions:
                    scores = self.regions.scores(unclipped=basis != "tensor")
                    values = scores.sel(region=test.regions).to_numpy()
                elif scorer:
                    values, lost = scorer(basis, test.within)
            if values.shape != shape:
                raise ProtocolError(f"The model has {values.shape[2]} components.")
            own = part.adopt(values)
            shown = np.column_stack([own["informed"], own["n_effects"], part.seen])
            reserved = 1.0 * shown * (not self._named)
            terms.append(own | {"reserved": reserved, "lost": 1.0 * lost})
        return m.join_terms(terms)

    def withheld(self) -> list[str]:
        """Return a few words on each test that some of the site's subjects miss."""
        return [
            f"{np.sum(~part.rows)} of {len(part.rows)} subjects from {test.title!r}"
            for test, part in zip(self.tests, self.parts, strict=True)
            if not part.rows.all()
        ]

    def preview(self) -> list[str]:
        """Return lines that tell the site's operator what each test would send."""
        notes = self.regions.notes if self.regions else []
        lines = [note.text[0].upper() + note.text[1:] for note in notes]
        for test, part in zip(self.tests, self.parts, strict=True):
            lines.append(f"Test {test.title!r}")
            lines += [f"  {line}" for line in part.preview(self.summaries)]
            if test.has_groups and part.rows.any() and not self.summaries:
                lines.append(f"  {_BY_GROUP[part.variables.varies(part.rows)]}")
        if not self.summaries and len({p.rows.any() for p in self.parts}) > 1:
            lines.append(
                "The site is in some tests only, and gives no summaries. If no other "
                "site is in the same tests, it will be left out of these too, since "
                "the difference of their totals would be its own figures. Allow "
                f"{SUMMARIES!r} with 'mne-fcncp consent' to take part all the same."
            )
        return lines

    def get_state(self) -> State:
        """Return all that is needed to go on, except the site's data."""
        return {
            "step": self._step,
            "parts": [[p.admitted, p.levels, p.scores, p.tested] for p in self.parts],
            "outcome": self.outcome,
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self._step, outcome = state["step"], state["outcome"]
        for part, own in zip(self.parts, state["parts"], strict=True):
            part.admitted, part.levels, part.scores, part.tested = own
        self.outcome = outcome and m.Publish.model_validate(outcome)
