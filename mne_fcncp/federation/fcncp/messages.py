"""Every message of FCNCP. A site sends nothing but the replies defined here."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from mne_fcncp.inputs.parameters import NonNegative, Positive, Whole
from mne_fcncp.messaging.fields import Matrix
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import EXACT_COUPLING, Disclosure
from mne_fcncp.messaging.protocol import Message


def _check_profiles(matrix: np.ndarray) -> np.ndarray:
    if (matrix < 0).any():
        raise ValueError("the profiles hold negative values")
    if (np.abs(np.einsum("ri,ri->r", matrix, matrix) - 1) > 1e-6).any():
        raise ValueError("the profiles do not have unit norm")
    return matrix


# By coupled mode, a non-negative unit-norm row per component: (n_components, size).
Profiles = dict[str, Annotated[Matrix, AfterValidator(_check_profiles)]]


class Start(Message):
    """Request: decompose your tensor on your own."""


class Candidates(Message):
    """Reply to `Start`: the coupled modes of all components, for Algorithm 2."""

    meaning = "profiles of all the site's components, private ones included"

    profiles: Profiles
    axes: dict[str, list[float] | list[str]]


class Select(Message):
    """Request: these components are the shared ones, in this order.

    ``agreement`` tells the site how well each correlates with the other sites'.
    """

    components: list[int]
    agreement: list[float]
    shared: Profiles


class Update(Message):
    """Request: apply equations 5 and 7, pulled towards ``shared``.

    ``undo`` takes the previous update back first, ``momentum`` is how far to
    extrapolate, and ``precise`` asks for float64 products.
    """

    shared: Profiles
    momentum: Annotated[float, Field(ge=0, le=1)]
    undo: bool
    precise: bool


class Upload(Message):
    """Reply to `Select` and `Update`: the site's version of the shared profiles.

    ``loss`` is the squared relative error plus the sparsity penalty.
    """

    meaning = "the site's version of the shared profiles, and its fit"

    profiles: Profiles
    relative_error: NonNegative
    loss: NonNegative


class Contribute(Message):
    """Request, in exact coupling: adopt ``shared`` and give your part of ``mode``."""

    shared: Profiles
    mode: str


class Contribution(Message):
    """Reply to `Contribute`: the site's terms of the pooled least-squares problem.

    ``product`` is (n_shared, size) and ``gram`` (n_shared, n_shared). ``energy``,
    the tensor's squared norm, is the weight of these terms in the pooled sum.
    """

    meaning = "sums over all subjects for exact coupling, and the site's fit"

    product: Matrix
    gram: Matrix
    relative_error: NonNegative
    loss: NonNegative
    energy: Positive


class Finish(Message):
    """Request: the run is over, and ``shared`` is the global model."""

    shared: Profiles
    undo: bool
    n_rounds: Whole
    converged: bool


class Done(Message):
    """Reply to `Finish`."""

    meaning = "the site's final fit"

    relative_error: NonNegative


def _disclose(request: Message, reply: Message) -> Disclosure:
    modes = {*getattr(reply, "profiles", ()), *getattr(reply, "axes", ())}
    if isinstance(request, Contribute):
        modes.add(request.mode)
    exact = isinstance(reply, Contribution)
    return Disclosure(frozenset(modes), frozenset([EXACT_COUPLING] if exact else []))


FCNCP_MESSAGES = MessageSet(
    (Start, Select, Update, Contribute, Finish),
    (Candidates, Upload, Contribution, Done),
    Done,
    _disclose,
)
