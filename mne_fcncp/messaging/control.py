"""Messages about the conversation itself, which every method shares."""

from typing import Annotated, Literal, Self

from pydantic import Field, create_model

from mne_fcncp import __version__
from mne_fcncp.messaging.codec import encode, printable
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.versions import FIRST_VERSION, VersionError, check_versions

Reason = Literal["malformed", "replayed", "history", "policy", "failed", "keys"]

# A site sends only the key: its own error text may hold subject names or paths.
REASONS: dict[Reason, str] = {
    "malformed": "it could not accept the request",
    "replayed": "it has answered that round before, in this run or an earlier one",
    "history": "its study file or its checkpoint does not match the coordinator's",
    "policy": "its policy does not allow the reply, as 'mne-fcncp consent' shows there",
    "failed": "its computation failed",
    "keys": "it does not trust the list of the sites' masking keys",
}


class Hello(Message):
    """A site's first message on a connection. It follows the study's digest.

    ``instance`` is drawn anew by each process, to tell a reconnection from a copy.
    After it stand the site's version and the oldest that it works with, since the
    first version refuses any further field.
    """

    meaning = "opens a connection with the site's name and version, and a random number"

    site: Annotated[str, Field(max_length=1000)]
    instance: Annotated[str, Field(max_length=64)]

    @classmethod
    def of(cls, site: str, instance: str, oldest: str) -> Self:
        """Return the message of a site that has this version of mne-fcncp."""
        return cls(site=site, instance=f"{instance}/{__version__}/{oldest}")

    def check_version(self, oldest: str) -> None:
        """Raise `VersionError` unless this coordinator can work with the site."""
        version, *needed = self.instance.split("/")[1:] or [FIRST_VERSION]
        check_versions(version, __version__, oldest, *needed)


class Refusal(Message):
    """A site's answer in place of a reply."""

    meaning = "declines a request with a one-word reason"

    reason: Reason


class Skipped(Message):
    """A site's answer in place of a reply: ask the same under the next round's number.

    An older version answered this round, and the site has gone back to before that.
    """

    meaning = "asks to pass over a round that an older version answered; no data"


class Rejection(Message):
    """The coordinator's last word to a site that it turns away."""

    text: Annotated[str, Field(max_length=2000)]


class Dismissal(Message):
    """The coordinator has stored the end of the run, and the site may leave."""


def objection(site: str, error: VersionError) -> Message:
    """Return a `Hello` that a coordinator of any version refuses, quoting ``error``.

    The first version has no message for this, but it logs an unknown field's name.
    """
    unknown: dict = {str(error): (bool, True)}
    return create_model("Hello", __base__=Hello, **unknown)(site=site, instance="")


def rejection(text: str) -> bytes:
    """Return the message that turns a site away, as it travels."""
    return encode(0, b"", Rejection(text=printable(text, 1900)))
