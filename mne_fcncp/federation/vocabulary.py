"""What a federated method tells the layers that carry and guard its messages."""

from collections.abc import Callable
from dataclasses import dataclass

from mne_fcncp.federation import messages
from mne_fcncp.federation.protocol import Message


@dataclass(frozen=True)
class Disclosure:
    """What a reply gives away, in the words of a site's policy file.

    ``modes`` are the tensor modes along which it has values. ``extras`` name
    anything else that a site has to agree to, under the policy's key ``allow``.
    """

    modes: frozenset[str] = frozenset()
    extras: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Vocabulary:
    """A method's messages.

    ``last`` is the reply that ends a site's part, and ``disclose(request, reply)``
    says what a reply gives away.
    """

    requests: tuple[type[Message], ...]
    replies: tuple[type[Message], ...]
    last: type[Message]
    disclose: Callable[[Message, Message], Disclosure]


EXACT_COUPLING = "exact-coupling"


def _disclose(request: Message, reply: Message) -> Disclosure:
    modes = {*getattr(reply, "profiles", ()), *getattr(reply, "axes", ())}
    if isinstance(request, messages.Contribute):
        modes.add(request.mode)
    exact = isinstance(reply, messages.Contribution)
    return Disclosure(frozenset(modes), frozenset([EXACT_COUPLING] if exact else []))


FCNCP_VOCABULARY = Vocabulary(
    messages.REQUESTS, messages.REPLIES, messages.Done, _disclose
)
