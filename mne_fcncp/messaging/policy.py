"""What a site lets out, whatever the study file or the coordinator asks."""

import json
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel, ConfigDict, field_validator

from mne_fcncp.inputs.parameters import Count
from mne_fcncp.inputs.sites import PERSONAL_MODES

# The consents of a decomposition study, under a policy's key ``allow``.
TOTALS, SUMMARIES, SAMPLING_RATE = "totals", "summaries", "sampling-rate"
AVERAGES = "averages"
_CONSENTS = {
    TOTALS: "lets masked sums over the site's subjects leave, of which the "
    "coordinator reads only the total over all sites",
    SUMMARIES: "lets counts, effects, presence, scalp maps and stability leave under "
    "the site's name",
    AVERAGES: "lets masked sums and sums of squares of the subjects' ERPs and "
    "time-frequency maps leave, with counts, by condition, group and electrode; and "
    "under the site's name its electrodes, sampling rate and epoch window",
    SAMPLING_RATE: "lets the site's highest sampling rate leave, which a study file "
    "that gives measure.sfreq does not need",
}
# What a consent lets out along these modes needs no entry in a policy's ``modes``.
_COVERED_MODES = {SUMMARIES: ("channel",), AVERAGES: ("channel", "condition")}


@dataclass(frozen=True)
class Disclosure:
    """What a reply gives away, in the words of a site's policy file.

    ``modes`` are the tensor modes along which it has values. ``extras`` name
    anything else that a site has to agree to, under the policy's key ``allow``.
    ``sites`` are those that the request says a sum is over, if it names any.
    """

    modes: frozenset[str] = frozenset()
    extras: frozenset[str] = frozenset()
    sites: frozenset[str] | None = None


class PolicyError(ValueError):
    """The site's policy forbids what is asked."""


class Policy(BaseModel):
    """The content of a site's policy file."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")

    version: Literal[1] = 1
    modes: list[str] = ["frequency", "time"]
    min_subjects: Count = 3
    min_cell: Count = 3
    allow: list[str] = []
    min_sites: Count = 2
    max_exchanges: Count | None = None

    @field_validator("modes")
    @classmethod
    def _check_modes(cls, modes: list[str]) -> list[str]:
        for mode in set(modes) & set(PERSONAL_MODES):
            raise ValueError(f"the {mode!r} mode never leaves a site. Remove it")
        return modes

    def check_subjects(self, n_subjects: int) -> None:
        """Raise `PolicyError` if the site has too few subjects to take part."""
        if n_subjects < self.min_subjects:
            raise PolicyError(
                f"This site has {n_subjects} subject{'s' * (n_subjects != 1)}, and its "
                f"policy asks for at least {self.min_subjects}. Add subjects, or lower "
                "min_subjects in the site's policy file."
            )

    def check_sites(self, n_sites: int) -> None:
        """Raise `PolicyError` if the study has too few sites to take part in."""
        if n_sites < self.min_sites:
            raise PolicyError(
                f"The study has {n_sites} site{'s' * (n_sites != 1)}, and this site's "
                f"policy asks for at least {self.min_sites}. If the site agrees, lower "
                "min_sites in its policy file."
            )

    def check_exchanges(self, n_exchanges: int) -> None:
        """Raise `PolicyError` if the site may not answer this many requests."""
        if self.max_exchanges is not None and n_exchanges > self.max_exchanges:
            raise PolicyError(
                f"The run needs more than the {self.max_exchanges:,} exchanges that "
                "this site's policy allows. If the site agrees, raise max_exchanges in "
                "its policy file, and run the same command again to resume."
            )

    def check(self, disclosure: Disclosure) -> None:
        """Raise `PolicyError` unless all of ``disclosure`` may leave the site."""
        if personal := sorted(disclosure.modes.intersection(PERSONAL_MODES)):
            raise PolicyError(
                f"The study asks for the modes {personal}, which never leave a site."
            )
        modes = disclosure.modes.difference(
            *(_COVERED_MODES.get(consent, ()) for consent in disclosure.extras)
        )
        for key, asked in (("modes", modes), ("allow", disclosure.extras)):
            if missing := sorted(asked.difference(getattr(self, key))):
                meanings = [
                    f" {c!r} {_CONSENTS[c]}." for c in missing if c in _CONSENTS
                ]
                raise PolicyError(
                    f"The study asks for {missing}, and this site's policy has "
                    f"{key} = {getattr(self, key)}. If the site agrees, add "
                    f"{missing} to '{key}' in its policy file.{''.join(meanings)}"
                )


# The same for every study: it is for the site to allow more, not for the organiser.
# Optional limits come first, so that a file that was cut short lacks a required key.
POLICY_TEMPLATE = f"""\
# What this site lets out. The file is the site's own: it is never sent, and nothing
# in the study file or from the coordinator overrides it.
version = 1

# In a study of fewer sites than this, the site does not take part. With two, each can
# take its own part from a total and so learn the other's.
min_sites = {Policy().min_sites}

# The site answers at most this many requests in one run.
max_exchanges = 10000

# A count, effect or map is withheld if it rests on fewer subjects than this.
min_cell = {Policy().min_cell}

# The modes whose profiles may leave. "subject" and "trial" never do.
modes = {json.dumps(Policy().modes)}

# With fewer subjects than this, the site does not take part.
min_subjects = {Policy().min_subjects}

# What else the site agrees to. See the threat model.
#   "totals": masked sums, of which the coordinator reads only the total over all
#       sites. JointNCP and tests across sites need it.
#   "summaries": counts, effects, presence, scalp maps and stability, under the site's
#       name. Without it the site takes part all the same.
#   "averages": masked sums of ERPs and maps, for grand averages and whole-map tests.
#   "sampling-rate": for a study of power whose file gives no sfreq.
#   "exact-coupling", "transfer-learning": for studies of these kinds.
allow = []
"""
