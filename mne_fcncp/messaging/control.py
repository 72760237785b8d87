"""Messages about the conversation itself, which every method shares."""

from typing import Annotated, Literal

from pydantic import Field

from mne_fcncp.messaging.codec import encode, printable
from mne_fcncp.messaging.protocol import Message

Reason = Literal["malformed", "replayed", "history", "policy", "failed", "keys"]

# A site sends only the key: its own error text may hold subject names or paths.
REASONS: dict[Reason, str] = {
    "malformed": "it could not accept the request",
    "replayed": "it has answered that round before, in this run or an earlier one",
    "history": "its study file or its checkpoint does not match the coordinator's",
    "policy": "its policy does not allow the reply",
    "failed": "its computation failed",
    "keys": "it does not trust the list of the sites' masking keys",
}


class Hello(Message):
    """A site's first message on a connection. It follows the study's digest.

    ``instance`` is drawn anew by each process, to tell a reconnection from a copy.
    """

    meaning = "opens a connection with the site's name and a random number"

    site: Annotated[str, Field(max_length=1000)]
    instance: Annotated[str, Field(max_length=64)]


class Refusal(Message):
    """A site's answer in place of a reply."""

    meaning = "declines a request with a one-word reason"

    reason: Reason


class Rejection(Message):
    """The coordinator's last word to a site that it turns away."""

    text: Annotated[str, Field(max_length=2000)]


class Dismissal(Message):
    """The coordinator has stored the end of the run, and the site may leave."""


def rejection(text: str) -> bytes:
    """Return the message that turns a site away, as it travels."""
    return encode(0, b"", Rejection(text=printable(text, 1900)))
