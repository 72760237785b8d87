"""What a site lets out, whatever the study file or the coordinator asks."""

import json
import textwrap
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, field_validator

from mne_fcncp.inputs.parameters import Count
from mne_fcncp.inputs.sites import PERSONAL_MODES

# The consents, as they are named under a policy's key ``allow``.
TOTALS, AVERAGES, SUMMARIES = "totals", "averages", "summaries"
SAMPLING_RATE, EXACT_COUPLING = "sampling-rate", "exact-coupling"
TRANSFER_LEARNING = "transfer-learning"


@dataclass(frozen=True)
class Permission:
    """What a consent lets out, in plain words: under the site's name, and masked.

    It also ``covers`` these modes, which then need no entry in a policy's ``modes``.
    """

    named: str
    masked: str = ""
    covers: tuple[str, ...] = ()

    def __str__(self) -> str:
        """Return all of it, to follow "lets out"."""
        masked = f"masked {self.masked}; and, " if self.masked else ""
        return f"{masked}under the site's name, {self.named}"


CONSENTS = {
    TOTALS: Permission(
        masked="sums over the site's subjects, for the tests and any JointNCP fit",
        named="its electrodes and their places, and what it calls its conditions and "
        "groups",
    ),
    AVERAGES: Permission(
        masked="sums and sums of squares of the subjects' ERPs and time-frequency "
        "maps, with counts, by condition, group and electrode",
        named="its electrodes, conditions, sampling rate and epoch window",
        covers=("channel", "condition", "frequency", "time"),
    ),
    SUMMARIES: Permission(
        "its numbers of subjects and trials, its recording settings and lag, and its "
        "own results: effects, scalp maps, and each response's strength and stability",
        covers=("channel",),
    ),
    SAMPLING_RATE: Permission(
        "its highest sampling rate, since the study file gives no measure.sfreq"
    ),
    EXACT_COUPLING: Permission("weighted sums of its subjects' data, with no mask"),
    TRANSFER_LEARNING: Permission(
        "its version of the shared classifier, each class's mean features, and its "
        "number of trials"
    ),
}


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
        """Raise `PolicyError` unless all of a reply's ``disclosure`` may leave."""
        given = [CONSENTS[name] for name in disclosure.extras if name in CONSENTS]
        modes = disclosure.modes.difference(*(consent.covers for consent in given))
        self.check_study(Disclosure(modes, disclosure.extras), "mne-fcncp consent KIT")

    def check_study(self, asked: Disclosure, command: str) -> None:
        """Raise `PolicyError`, which names ``command``, unless ``asked`` is listed.

        No consent covers a mode here, since other replies than its own may have it.
        """
        if personal := sorted(asked.modes.intersection(PERSONAL_MODES)):
            raise PolicyError(
                f"The study asks for the modes {personal}, which never leave a site."
            )
        for key, names in (("modes", asked.modes), ("allow", asked.extras)):
            if missing := sorted(names.difference(getattr(self, key))):
                meanings = [
                    f" {c!r} lets out {CONSENTS[c]}." for c in missing if c in CONSENTS
                ]
                raise PolicyError(
                    f"The study asks for {missing}, and this site's policy has "
                    f"{key} = {getattr(self, key)}. If the site agrees, add {missing} "
                    f"to '{key}' with the command below.{''.join(meanings)}\n"
                    f"To read what the study asks for, and decide, run: {command}"
                )

    def granting(self, asked: Disclosure) -> Self:
        """Return this policy with all of ``asked`` listed, and the same limits."""
        modes = self.modes + sorted(asked.modes.difference(self.modes))
        allow = self.allow + sorted(asked.extras.difference(self.allow))
        return self.model_validate(dict(self, modes=modes, allow=allow))


_CONSENTS_EXPLAINED = "\n".join(
    textwrap.fill(
        f'"{name}": {words}.', 88, initial_indent="#   ", subsequent_indent="#       "
    )
    for name, words in CONSENTS.items()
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

# What else the site lets out. 'mne-fcncp consent KIT' shows which of these a study asks
# for, and enters them here if you agree. Of masked sums, the coordinator reads only the
# total over all sites.
{_CONSENTS_EXPLAINED}
allow = []
"""
