"""Every message of the tests. Requests are the same for all sites.

Lists have an entry per test, and the terms of test 0 are named ``"0.<name>"``.
"""

from typing import Literal

from mne_fcncp.inputs.parameters import Count, Positive, Whole
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import SUMMARIES, TOTALS, Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Array, Terms, Totals

# A site has single trials, or a tensor whose floor depends on their number, or another;
# or single trials of a measure that is linear in them, and so has no floor.
Source = Literal["trials", "floored", "plain", "linear"]
WITH_TRIALS = ("trials", "linear")
# Scores come from the tensor, or are unbiased ones of all trials or of the even ones.
Basis = Literal["tensor", "whole", "even"]


class Enquire(Message):
    """Request: say how you code the tests' columns."""


class Coding(Message):
    """How a site codes one test's columns. It names no category of a small cell.

    ``numbers`` are the numeric columns, each with its two codes if it is 0/1 or the
    like. ``held_back`` is what the site's least cell size keeps out of the test; only
    the coordinator writes "alone" and "group", for a site that totals would give away.
    ``meanings`` has, by column, what those categories and codes stand for, and
    ``units`` the units of the numeric columns, where the site's sidecar states them.
    """

    levels: dict[str, list[str]]
    numbers: dict[str, list[int]]
    takes_part: bool
    held_back: Literal["nothing", "counts", "some", "all", "alone", "group"]
    meanings: dict[str, dict[str, str]] = {}  # noqa: RUF012 (pydantic copies it)
    units: dict[str, str] = {}  # noqa: RUF012


class Codebook(Message):
    """Reply to `Enquire`."""

    meaning = (
        "the names of the site's groups and categories, whether it gives summaries, "
        "and no counts"
    )

    codings: list[Coding]
    source: Source
    gives_summaries: bool


class Tally(Message):
    """Request: code your columns with these ``levels``, and give the design's sums.

    Only the sites that are ``present`` in a test add to its totals.
    """

    meaning = "sums over subjects of their groups, covariates and trial counts"

    levels: list[dict[str, list[str]]]
    present: list[list[str]]


class CompareUnits(Message):
    """Request: by numeric column, the sum of the sites' log sizes, and their number."""

    sizes: list[dict[str, list[float]]]


class Doubts(Message):
    """Reply to `CompareUnits`."""

    meaning = "the columns whose numbers are far larger or smaller than at other sites"

    columns: list[list[str]]


class Score(Message):
    """Request: the fit is over. Score your subjects, and say what you can test."""

    meaning = "for each component, how many sites can test it"

    bases: list[Basis]
    n_components: Whole


class Multiply(Message):
    """Request: give the cross-products of the components that are ``tested``."""

    meaning = "sums over subjects of their scores, times their groups and covariates"

    tested: list[list[bool]]


class Residuals(Message):
    """Request: give your residuals' terms, and those of heterogeneity.

    ``coefficients`` are (n_components, n_columns, n_outcomes), and ``inverses`` those
    of the pooled cross-products, (n_components, n_columns, n_columns). The terms of
    heterogeneity are only for components where ``several`` sites have an effect.
    """

    meaning = "sums of squared residuals, and of the sites' weighted effects"

    coefficients: list[Array]
    inverses: list[Array]
    several: list[list[bool]]


class Summarise(Message):
    """Request: give your own effects of the tests that are ``named``, if you agree."""

    named: list[bool]


class OwnEffect(Message):
    """One site's effect on one component."""

    estimate: float
    standard_error: Positive


class Summary(Message):
    """One site's results of one test. Its size is left out if it tells too much."""

    effects: list[OwnEffect | Literal["not measurable here", "no estimate"]]
    n_subjects: Count | None
    groups: dict[str, Whole]
    df: Count | None


class SiteEffects(Message):
    """Reply to `Summarise`: empty without consent, and None where it has nothing."""

    meaning = "the site's own group sizes, effects and errors; empty without summaries"

    summaries: list[Summary | None]


class Plan(Message):
    """How a test is run. With ``biased`` scores it gives no p-value."""

    levels: dict[str, list[str]]
    basis: Basis
    biased: bool
    notes: list[str]
    withheld: list[str]
    absent: list[str]


class Publish(Message):
    """Request: the tests are over, and their results follow from this."""

    plans: list[Plan]
    totals: dict[str, Array]
    sites: dict[str, SiteEffects]


class Noted(Message):
    """Reply to `Publish`."""

    meaning = "that the tests' results have arrived"


def join_terms(by_test: list[Totals]) -> Terms:
    """Return each test's terms as one reply."""
    return Terms(
        exact={
            f"{number}.{name}": values
            for number, terms in enumerate(by_test)
            for name, values in terms.items()
        }
    )


def totals_of(totals: Totals, number: int) -> Totals:
    """Return one test's part of the totals."""
    prefix = f"{number}."
    return {
        k.removeprefix(prefix): v for k, v in totals.items() if k.startswith(prefix)
    }


def _disclose(request: Message, reply: Message) -> Disclosure:
    if isinstance(reply, Noted):
        return Disclosure()
    named = isinstance(reply, SiteEffects) and bool(reply.summaries)
    return Disclosure(extras=frozenset([TOTALS, SUMMARIES] if named else [TOTALS]))


EFFECTS_MESSAGES = MessageSet(
    (Enquire, Tally, CompareUnits, Score, Multiply, Residuals, Summarise, Publish),
    (Codebook, Terms, Doubts, SiteEffects, Noted),
    Noted,
    _disclose,
    oldest="0.3.0",
)
