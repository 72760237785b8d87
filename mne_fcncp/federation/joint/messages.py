"""Every message of JointNCP. Apart from its `Layout`, a site sends only `Terms`."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field

from mne_fcncp.federation.joint.caps import Cap
from mne_fcncp.inputs.parameters import NonNegative, Positive, Whole
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import TOTALS, Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Array, Terms


def _check_stack(stack: np.ndarray) -> np.ndarray:
    if stack.ndim != 3 or (stack < 0).any():
        raise ValueError("expected non-negative profiles, (n_models, rank, size)")
    return stack


# By common mode, channels first, the profiles of a batch of models.
Profiles = list[Annotated[Array, AfterValidator(_check_stack)]]
StandIns = list[list[Annotated[int, Field(ge=-1)]]]


# What is fitted: each search's means of a few subjects, without the data that it
# leaves out; the compressed tensor; or the tensor itself.
Data = Literal["panels", "rough", "exact"]


class Describe(Message):
    """Request: say what your tensor's common modes are."""


class Layout(Message):
    """Reply to `Describe`: the axes, and the cap if one of them is ``channel``."""

    meaning = "the channels' names, types and positions, and the other axes"

    axes: dict[str, list[float] | list[str]]
    cap: Cap | None
    has_trials: bool
    signed: bool = False
    standard_head: bool = False  # where the cap is, except in models before 0.3


class Arrange(Message):
    """Request: adopt this layout, and give your tensor's energies.

    ``rows`` holds, for each site and common mode, the place of each of its entries on
    the common axis, or -1 for a channel that stays out of the exchange. Both follow
    from the sites' ``layouts``, which are there to be checked, and are not kept.
    """

    meaning = "the sum of squares of all subjects' data, and of its parts"

    layout: Layout
    rows: dict[str, list[list[int]]]
    matched: dict[str, list[str]] = Field(default_factory=dict)  # how, by channel
    layouts: dict[str, Layout] = Field(default_factory=dict)

    def checked(self) -> Self:
        """Return the request without ``layouts``."""
        return self.model_copy(update={"layouts": {}})


class Step(Message):
    """Request: give your part of the gradient of ``mode``, and of its Gram product.

    The first mode begins a sweep: you update your loadings first, from zero if
    ``fresh``. ``norm`` is that of the ``data`` over all sites. ``energies``,
    (n_models, rank), are the components' shares of its square after the last sweep,
    and ``smoothed``, from 0 to 1, is how smooth a map is kept where a site has no data.
    ``directions`` are the signs that the loadings must have, or all 0 if they are
    free. ``guard`` multiplies the Gram product: it is 1 unless components cancel.
    """

    meaning = "sums over all subjects, weighted by their loadings, and the fit"

    data: Data
    norm: Positive
    profiles: Profiles
    mode: Whole
    fresh: bool
    energies: Array
    smoothed: Array
    directions: Array
    guard: Array


class Validate(Message):
    """Request: give your terms of each component's test, on the data left out.

    Each is regressed on those before it, so the strongest come first.
    """

    meaning = "sums over all subjects that test whether each component reproduces"

    norm: Positive
    profiles: Profiles
    directions: Array


class Weigh(Message):
    """Request: these are the components. Find your loadings, and give their energies.

    With ``background``, a flat component stands before the others. If loadings are
    signed, give the energy of the positive and of the negative ones too, as ``signs``.
    """

    meaning = (
        "each component's energy over all subjects (for ERSP, also that of its "
        "increases and of its decreases), and the final fit"
    )

    norm: Positive
    profiles: Profiles
    background: bool


class Appraise(Message):
    """Request: count your subjects who have over half of a component's ``energy``.

    Then give your terms of its test without such a subject, as for `Validate`.
    ``held_out`` has a model for each search. ``stand_ins``, (n_components, n_searches),
    says which component of each stands for each of the model's: -1 where none does.
    """

    meaning = (
        "for each component, whether one subject carries over half of it, and sums "
        "that test whether the others have it"
    )

    norm: Positive
    energy: Array
    held_out: Profiles
    stand_ins: StandIns


class Conclusion(Message):
    """The fitted model: any ``background``, the components set apart, then the others.

    ``held_out`` and ``stand_ins`` are as in `Appraise`, for the reported components.
    ``level`` is that of one test of presence. In a model of release 0.1 there were no
    searches, and ``halves`` says that all of ``held_out`` left out the even trials.
    """

    norm: Positive
    profiles: Profiles
    background: bool
    held_out: Profiles
    stand_ins: StandIns
    level: Annotated[float, Field(gt=0, lt=1)]
    halves: bool = False

    @property
    def reported(self) -> slice:
        """The rows of the profiles that are components of the result."""
        return slice(self.profiles[0].shape[1] - len(self.stand_ins), None)


class Finish(Message):
    """Request: the run is over, and this is what its totals show. Test for presence.

    ``scores`` are columns with a value per reported component, ``apart`` with one per
    component that is set apart, and ``ranks`` with one per rank that was tried.
    """

    conclusion: Conclusion
    scores: dict[str, list[float]]
    apart: dict[str, list[float]]
    ranks: dict[str, list[float]]
    history: list[float]
    relative_error: NonNegative
    converged: bool


class Done(Message):
    """Reply to `Finish`."""

    meaning = "confirms the end of the run; no data"


DISCLOSURE = Disclosure(extras=frozenset([TOTALS]))


def _disclose(request: Message, reply: Message) -> Disclosure:
    if isinstance(request, Arrange):
        return replace(DISCLOSURE, sites=frozenset(request.layouts))
    return Disclosure() if isinstance(reply, Done) else DISCLOSURE


JOINT_MESSAGES = MessageSet(
    (Describe, Arrange, Step, Validate, Weigh, Appraise, Finish),
    (Layout, Terms, Done),
    Done,
    _disclose,
    oldest="0.3.0",
)
