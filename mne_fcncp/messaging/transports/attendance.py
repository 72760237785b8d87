"""Whom the coordinator is waiting for, and for how long."""

from collections.abc import Callable, Collection

from mne_fcncp.inputs.channels import quoted

# Seconds: until an exchange counts as slow; between two lines; until one is repeated.
_SLOW, _PAUSE, _REPEAT = 2.0, 10.0, 300.0


class Attendance:
    """Report on slow exchanges, and end one in which a site never answers.

    Short exchanges are passed over, so the log is calm however many there are.
    Times are a carrier's monotonic seconds.
    """

    def __init__(
        self, sites: Collection[str], answer_timeout: float, say: Callable[[str], None]
    ) -> None:
        self._sites, self._answer_timeout, self._say = sites, answer_timeout, say
        self._said, self._said_at = "", -_REPEAT
        self.begin(0.0)

    def begin(self, now: float) -> None:
        """Start on a new exchange."""
        self._began = self._checked = now
        # Added up over connections: dialling again does not win a site more time.
        self._computed: dict[str, float] = {}

    def check(
        self, now: float, connected: Collection[str], waiting: Collection[str]
    ) -> None:
        """Note who is here and who owes a reply, and raise `TimeoutError` in time."""
        computing = sorted(site for site in waiting if site in connected)
        self._computed |= {
            site: self._computed.get(site, 0.0) + now - self._checked
            for site in computing
        }
        self._checked = now
        if silent := [s for s in computing if self._computed[s] > self._answer_timeout]:
            raise TimeoutError(
                f"Site{'s' * (len(silent) > 1)} {', '.join(map(repr, silent))} stayed "
                f"connected but did not answer for {self._answer_timeout:g} s. Restart "
                "a site that is stuck; if it needs longer, raise answer_timeout under "
                "[network]. Nothing is lost: run the same commands again to resume."
            )
        line = (
            f"Connected: {_listed(connected)} ({len(connected)} of {len(self._sites)})."
            f" Computing: {_listed(computing)}. "
            f"Awaited: {_listed([s for s in self._sites if s not in connected])}."
        )
        pause = _REPEAT if line == self._said else _PAUSE
        if now - self._began >= _SLOW and now - self._said_at >= pause:
            self._said, self._said_at = line, now
            self._say(f"{line} This round has taken {_duration(now - self._began)}.")


def _listed(sites: Collection[str]) -> str:
    return quoted(sorted(sites)) or "none"


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
