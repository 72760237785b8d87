"""Which versions of mne-fcncp can run a study together.

Each `MessageSet` names the oldest version that it works with, and every party of a
study must have at least that.
"""

import re

from mne_fcncp.messaging.protocol import ProtocolError

# The version of a party or checkpoint that does not tell its own.
FIRST_VERSION = "0.1.0"

_NUMBERS = re.compile(r"(\d{1,4})\.(\d{1,4})\.(\d{1,4})", re.ASCII)


class VersionError(ProtocolError):
    """A party is too old for the study. The text may be shown to both."""


def release(version: str) -> tuple[int, ...]:
    """Return the three numbers by which versions are ordered, or the first's."""
    found = _NUMBERS.match(version)
    return tuple(map(int, found.groups())) if found else release(FIRST_VERSION)


def check_versions(site: str, coordinator: str, *needed: str) -> None:
    """Raise `VersionError` unless both parties have all the ``needed`` versions."""
    versions = release(site), release(coordinator), max(map(release, needed))
    if min(versions[:2]) < versions[2]:
        older = "site" if versions[0] < versions[1] else "coordinator"
        site, coordinator, oldest = (".".join(map(str, v)) for v in versions)
        raise VersionError(
            f"the site has mne-fcncp {site} and the coordinator {coordinator}, but "
            f"this study needs {oldest} or later at both. Upgrade mne-fcncp at the "
            f"{older}; a paused run is kept"
        )
