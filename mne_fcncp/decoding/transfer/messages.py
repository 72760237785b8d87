"""Every message of transfer learning. A site sends nothing but these replies."""

from typing import Annotated

from pydantic import Field

from mne_fcncp.inputs.parameters import NonNegative
from mne_fcncp.messaging.fields import Matrix
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import TRANSFER_LEARNING, Disclosure
from mne_fcncp.messaging.protocol import Message

TrialCount = Annotated[int, Field(ge=1, le=10**12)]


class Summarise(Message):
    """Request: describe your classes before any training."""


class Train(Message):
    """Request: take your local steps from the shared ``layer``.

    ``others`` is the mean of the other sites' summaries, and ``n_trials`` counts the
    trials of all sites.
    """

    layer: Matrix
    others: Matrix
    n_trials: TrialCount


class Trained(Message):
    """Reply to `Summarise` and `Train`.

    ``layer``, (n_classes, n_features + 1), is the site's version of the shared layer.
    ``summaries``, (n_classes, 256), holds each class's mean kernel features. ``loss``
    is the cross-entropy over all ``n_trials``.
    """

    meaning = (
        "the site's version of the shared layer, each class's mean features, the "
        "number of trials and the loss"
    )

    layer: Matrix
    summaries: Matrix
    n_trials: TrialCount
    loss: NonNegative


class Adopt(Message):
    """Request: the run is over, and ``layer`` is the shared layer."""

    layer: Matrix


class Adopted(Message):
    """Reply to `Adopt`."""

    meaning = "confirms the end of the run; no data"


# What a site's policy must allow.
DISCLOSURE = Disclosure(extras=frozenset([TRANSFER_LEARNING]))


def _disclose(request: Message, reply: Message) -> Disclosure:
    return DISCLOSURE if isinstance(reply, Trained) else Disclosure()


TRANSFER_MESSAGES = MessageSet(
    (Summarise, Train, Adopt), (Trained, Adopted), Adopted, _disclose
)
