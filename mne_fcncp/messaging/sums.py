"""Replies of which the coordinator needs only the total over sites.

Terms are added as whole numbers. So the total does not depend on the order of the
sites, and is the same, bit for bit, whether or not the terms were masked on their way.
"""

import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from mne_fcncp.messaging.protocol import Message, ProtocolError

# With 41 bits after the point, this many terms of this size add up within 64 bits.
MAX_TERMS, BOUND, FRACTION_BITS = 1024, 2.0**11, 41
TOO_LARGE = "A total over sites is too large for a float. Check the data's units."

Totals = dict[str, np.ndarray]
# The shapes of the bounded arrays and of the exact ones, by name.
Layout = tuple[dict[str, list[int]], dict[str, list[int]]]


def _check_finite(array: np.ndarray) -> np.ndarray:
    if array.dtype != np.float64 or not np.isfinite(array).all():
        raise ValueError("expected finite float64 values")
    return array


Array = Annotated[np.ndarray, AfterValidator(_check_finite)]


class Terms(Message):
    """A site's part of some totals. Every site gets the same request for them.

    ``bounded`` is for large arrays on a scale of 1: they are rounded to 5e-13, and no
    value may exceed `BOUND`. ``exact`` is for a few numbers of any size, such as
    energies in the data's own units: they are not rounded.
    """

    bounded: dict[str, Array] = Field(default_factory=dict)
    exact: dict[str, Array] = Field(default_factory=dict)

    def shapes(self) -> Layout:
        """Return the arrays' names and shapes."""
        bounded, exact = (
            {name: list(array.shape) for name, array in part.items()}
            for part in (self.bounded, self.exact)
        )
        return bounded, exact


class Total(Terms):
    """All that the leader gets of masked terms. It stands in for each site's reply."""


def check_bound(name: str, values: np.ndarray) -> None:
    """Raise `ValueError` if a bounded term could make its sum overflow."""
    if (largest := np.abs(values).max(initial=0)) > BOUND:
        raise ValueError(
            f"The term {name!r} reaches {largest:.3g}, and a sum over sites holds "
            f"values up to {BOUND:g}. Check that all sites' data are in the same units."
        )


def to_fixed_point(name: str, values: np.ndarray) -> np.ndarray:
    """Return bounded terms as 64-bit integers, or raise `ValueError`."""
    check_bound(name, values)
    return np.rint(values * 2.0**FRACTION_BITS).astype(np.int64)


def from_fixed_point(totals: np.ndarray) -> np.ndarray:
    """Return sums of what `to_fixed_point` gave, as floats."""
    return np.asarray(totals * 2.0**-FRACTION_BITS)


def common_shapes(shapes: Mapping[str, Layout]) -> Layout:
    """Return the layout that all sites' terms have, or raise `ProtocolError`."""
    if len(shapes) > MAX_TERMS:
        raise ProtocolError(
            f"A sum holds the terms of {MAX_TERMS:,} sites, not of {len(shapes):,}."
        )
    first = next(iter(shapes))
    for site, layout in shapes.items():
        if layout != shapes[first]:
            raise ProtocolError(
                f"The terms of the sites {first!r} and {site!r} differ in names or "
                "shapes."
            )
    return shapes[first]


def add_up(replies: Mapping[str, Message]) -> Totals:
    """Return the totals of the sites' `Terms`, bounded and exact ones alike."""
    terms = {site: reply for site, reply in replies.items() if isinstance(reply, Terms)}
    if others := [site for site in replies if site not in terms]:
        raise ProtocolError(f"The sites {others} sent no terms of the sum.")
    if isinstance(total := next(iter(terms.values())), Total):
        return total.bounded | total.exact
    bounded, exact = common_shapes({site: t.shapes() for site, t in terms.items()})
    totals = {}
    for name in bounded:
        fixed = [to_fixed_point(name, term.bounded[name]) for term in terms.values()]
        totals[name] = from_fixed_point(np.sum(fixed, axis=0))
    for name, shape in exact.items():
        values = (term.exact[name].ravel().tolist() for term in terms.values())
        try:  # a whole number has no negative zero, hence the 0.0
            sums = [math.fsum(column) + 0.0 for column in zip(*values, strict=True)]
        except OverflowError:
            raise ProtocolError(TOO_LARGE) from None
        totals[name] = np.reshape(sums, shape)
    return totals
