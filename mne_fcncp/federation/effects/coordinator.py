"""The coordinator of the tests: it checks the design, and adds up two passes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mne_fcncp.federation.effects import messages as m
from mne_fcncp.federation.effects.admission import admit
from mne_fcncp.federation.effects.agreement import make_plans, settle
from mne_fcncp.federation.effects.least_squares import invert
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.inputs.channels import quoted
from mne_fcncp.messaging.procedure import require_kind
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.sums import Terms, Totals, add_up

_REQUESTS = m.EFFECTS_MESSAGES.requests
_NAMED: dict[type[Message], type[Message]] = {
    m.Enquire: m.Codebook,
    m.CompareUnits: m.Doubts,
    m.Summarise: m.SiteEffects,
    m.Publish: m.Noted,
}


class EffectsCoordinator:
    """Check the design, wait for the fit, and then run the tests.

    It waits once it is ``checked``, until it knows ``n_components``: see `begin`.
    ``fitted`` says whether the model saw these subjects. Once it is ``finished``,
    ``outcome`` is its last request, from which every party can tell the results.
    """

    def __init__(
        self,
        tests: Sequence[PlannedTest],
        sites: Sequence[str],
        n_components: int | None = None,
        *,
        fitted: bool = True,
    ) -> None:
        self.tests, self.sites = list(tests), sorted(sites)
        self._n_components, self._fitted = n_components, fitted
        self._step = 0
        self._codebooks: dict[str, m.Codebook] = {}
        self.plans: list[m.Plan] = []
        self._totals: Totals = {}
        self._summaries: dict[str, m.SiteEffects] = {}

    @property
    def step(self) -> int:
        """The number of exchanges completed so far."""
        return self._step

    @property
    def checked(self) -> bool:
        """Whether the design has passed its check."""
        return self._step >= _REQUESTS.index(m.Score)

    @property
    def finished(self) -> bool:
        """Whether every site has the results."""
        return self._step == len(_REQUESTS)

    @property
    def outcome(self) -> m.Publish:
        """All that the results follow from."""
        return m.Publish(plans=self.plans, totals=self._totals, sites=self._summaries)

    @property
    def present(self) -> list[list[str]]:
        """The sites of each test, once they have told how they code it."""
        return [[s for s in self.sites if s not in plan.absent] for plan in self.plans]

    def begin(self, n_components: int) -> None:
        """Go on with the tests, now that the sites have this many components."""
        self._n_components = n_components

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, which is the same for all."""
        if self.finished or (self.checked and self._n_components is None):
            return {}
        return dict.fromkeys(self.sites, self._request())

    def _request(self) -> Message:
        by_test = [m.totals_of(self._totals, n) for n in range(len(self.tests))]
        match kind := _REQUESTS[self._step]:
            case m.Tally:
                levels = [plan.levels for plan in self.plans]
                return m.Tally(levels=levels, present=self.present)
            case m.CompareUnits:
                sizes = [
                    dict(zip(test.columns, totals["sizes"].tolist(), strict=True))
                    for test, totals in zip(self.tests, by_test, strict=True)
                ]
                return m.CompareUnits(sizes=sizes)
            case m.Score:
                bases = [plan.basis for plan in self.plans]
                return m.Score(bases=bases, n_components=self._n_components or 0)
            case m.Multiply:
                return m.Multiply(tested=[tested(own).tolist() for own in by_test])
            case m.Residuals:
                inverses = [
                    np.array([invert(xx)[0] for xx in own.get("xx", [])])
                    for own in by_test
                ]
                coefficients = [
                    inverse @ own["xy"] if len(inverse) else inverse
                    for inverse, own in zip(inverses, by_test, strict=True)
                ]
                several = [(own["n_effects"] > 1).tolist() for own in by_test]
                return m.Residuals(
                    coefficients=coefficients, inverses=inverses, several=several
                )
            case m.Summarise:
                pairs = zip(self.tests, by_test, strict=True)
                named = [may_be_named(own) and not t.has_maps for t, own in pairs]
                return m.Summarise(named=named)
            case m.Publish:
                return self.outcome
        return kind()

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers the request that is due."""
        require_kind(reply, _NAMED.get(_REQUESTS[self._step], Terms))
        n_tests, fits = len(self.tests), True
        match reply:
            case m.Codebook(codings=codings):
                fits = len(codings) == n_tests and all(
                    sorted([*c.levels, *c.numbers]) == sorted(t.columns * c.takes_part)
                    for c, t in zip(codings, self.tests, strict=True)
                )
            case m.Doubts(columns=columns):
                fits = len(columns) == n_tests
            case m.SiteEffects(summaries=summaries):
                fits = len(summaries) in (0, n_tests) and all(
                    len(own.effects) == test.n_scores(self._n_components or 0)
                    for own, test in zip(summaries, self.tests, strict=False)
                    if own
                )
        if not fits:
            raise ProtocolError(f"The {type(reply).__name__} does not suit the tests.")

    def advance(self, replies: Mapping[str, Any]) -> None:
        """Take the next step, or raise `ValueError` if a test cannot be run."""
        replies = {site: replies[site] for site in self.sites}
        match _REQUESTS[self._step]:
            case m.Enquire:
                self._codebooks = replies
                self.plans = make_plans(self.tests, replies)
            case m.Tally:
                self._totals = add_up(replies)
                by_test = enumerate(admit(self.tests, self._codebooks))
                self.plans = [self._settle(n, codings) for n, codings in by_test]
            case m.CompareUnits:
                self._note_doubts(replies)
                self._totals = {}
            case m.Score | m.Multiply | m.Residuals:
                self._totals = self._totals | add_up(replies)
            case m.Summarise:
                self._summaries = replies
        self._step += 1

    def _settle(self, number: int, codings: Mapping[str, m.Coding]) -> m.Plan:
        return settle(
            self.tests[number],
            self.plans[number],
            m.totals_of(self._totals, number),
            codings,
            {site: book.source for site, book in self._codebooks.items()},
            self._fitted,
        )

    def _note_doubts(self, replies: Mapping[str, m.Doubts]) -> None:
        for number, (test, plan) in enumerate(zip(self.tests, self.plans, strict=True)):
            notes = [
                f"The numbers of {column!r} at {quoted(sites)} are many times larger "
                "or smaller than at the other sites. Check that all use the same "
                "unit, and write n/a for a missing value."
                for column in test.columns
                if (
                    sites := [
                        s for s, r in replies.items() if column in r.columns[number]
                    ]
                )
            ]
            self.plans[number] = plan.model_copy(update={"notes": plan.notes + notes})

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {
            "step": self._step,
            "n_components": self._n_components,
            "codebooks": self._codebooks,
            "outcome": self.outcome,
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self._step, self._n_components = state["step"], state["n_components"]
        self._codebooks = {
            site: m.Codebook.model_validate(book)
            for site, book in state["codebooks"].items()
        }
        known = m.Publish.model_validate(state["outcome"])
        self.plans, self._totals = list(known.plans), known.totals
        self._summaries = known.sites


def tested(totals: Totals) -> np.ndarray:
    """Tell which components are tested. A total of one site needs its consent."""
    return (totals["informed"] > 0) & (totals["lost"] == 0) & ~reserved(totals)


def reserved(totals: Totals) -> np.ndarray:
    """Tell where the effect would be that of one site which keeps its own."""
    return (totals["informed"] == 1) & (totals["reserved"][:, 0] == 1)


def may_be_named(totals: Totals) -> bool:
    """Tell whether sites can name their figures, and not betray one that does not."""
    return not (totals["reserved"] == 1).any()
