"""Replies of which the coordinator needs only the total over sites.

Terms are added as whole numbers. So the total does not depend on the order of the
sites, and is the same, bit for bit, whether or not the terms were masked on their way.
"""

import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from mne_fcncp.messaging.protocol import Message, ProtocolError

# With 41 bits after the point, 1,024 terms of this size still add up within 64 bits.
BOUND, FRACTION_BITS = 2.0**11, 41

Totals = dict[str, np.ndarray]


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

    bounded: dict[str, Array] = {}
    exact: dict[str, Array] = {}


def to_fixed_point(name: str, values: np.ndarray) -> np.ndarray:
    """Return bounded terms as 64-bit integers, or raise `ValueError`."""
    if (largest := np.abs(values).max(initial=0)) > BOUND:
        raise ValueError(
            f"The term {name!r} reaches {largest:.3g}, and a sum over sites holds "
            f"values up to {BOUND:g}. Check that all sites' data are in the same units."
        )
    return np.rint(values * 2.0**FRACTION_BITS).astype(np.int64)


def add_up(replies: Mapping[str, Message]) -> Totals:
    """Return the totals of the sites' `Terms`, bounded and exact ones alike."""
    terms = [reply for reply in replies.values() if isinstance(reply, Terms)]
    if len(terms) < len(replies) or any(_shapes(t) != _shapes(terms[0]) for t in terms):
        raise ProtocolError("The sites' terms differ in kind, names or shapes.")
    totals = {
        name: sum(to_fixed_point(name, term.bounded[name]) for term in terms)
        * np.float64(2.0**-FRACTION_BITS)
        for name in terms[0].bounded
    }
    for name, first in terms[0].exact.items():
        columns = zip(*(term.exact[name].ravel() for term in terms), strict=True)
        totals[name] = np.reshape([math.fsum(c) for c in columns], first.shape)
    return totals


def _shapes(terms: Terms) -> list[dict[str, tuple[int, ...]]]:
    return [
        {name: array.shape for name, array in part.items()}
        for part in (terms.bounded, terms.exact)
    ]
