"""Every message of the averages and maps. Requests are the same for all sites."""

from mne_fcncp.federation.joint.caps import Cap
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import AVERAGES, Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Array, Terms

DISCLOSURE = Disclosure(
    frozenset(["condition", "channel", "frequency", "time"]), frozenset([AVERAGES])
)


class ShowMaps(Message):
    """Request: the tests' subjects are settled. Say what their maps' axes are."""


class MapAxes(Message):
    """Reply to `ShowMaps`. It names no electrode or condition of a small cell.

    ``cap`` is None if the site has nothing to add, and ``rare`` says whether it holds
    back an electrode of any subject. ``samples`` are the times of any ERPs.
    """

    meaning = (
        "the site's electrodes and conditions, the axes of its maps and ERPs, and "
        "whether it holds electrodes back"
    )

    cap: Cap | None
    rare: bool
    conditions: list[str]
    freqs: list[float]
    times: list[float]
    samples: list[float]
    measure: str
    signed: bool


class BeginMaps(Message):
    """Request: find the common axes of these ``sites``, and give the first terms."""

    meaning = "for each electrode, how many sites have it"

    sites: dict[str, MapAxes]


class AddOn(Message):
    """Request: these are the ``totals`` of the last terms. Give the next, if any."""

    meaning = (
        "sums and sums of squares over subjects of their time-frequency maps and "
        "ERPs, and counts, by condition, group and electrode"
    )

    totals: dict[str, Array]


class Kept(Message):
    """Reply to the last `AddOn`."""

    meaning = "that the averages and maps have arrived; no data"


def _disclose(request: Message, reply: Message) -> Disclosure:
    return Disclosure() if isinstance(reply, Kept) else DISCLOSURE


MAPS_MESSAGES = MessageSet(
    (ShowMaps, BeginMaps, AddOn), (MapAxes, Terms, Kept), Kept, _disclose, "0.3.0"
)
