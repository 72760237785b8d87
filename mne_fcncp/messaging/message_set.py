"""What a federated method tells the layers that carry and guard its messages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.messaging.versions import FIRST_VERSION


@dataclass(frozen=True)
class MessageSet:
    """A method's messages.

    ``last`` is the reply that ends a site's part, or a tuple of those that may.
    ``disclose(request, reply)`` says what a reply gives away. ``oldest`` is the oldest
    version of mne-fcncp that the method works with: raise it when a message changes.
    """

    requests: tuple[type[Message], ...]
    replies: tuple[type[Message], ...]
    last: Any
    disclose: Callable[[Message, Message], Disclosure]
    oldest: str = FIRST_VERSION

    @property
    def named(self) -> tuple[type[Message], ...]:
        """The replies that the coordinator can read, under the site's name."""
        return tuple(kind for kind in self.replies if not issubclass(kind, Terms))

    @property
    def has_sums(self) -> bool:
        """Whether some replies are `Terms`, which leave a process only masked."""
        return self.named != self.replies
