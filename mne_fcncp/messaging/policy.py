"""What a site lets out, whatever the study file or the coordinator asks."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from mne_fcncp.inputs.sites import PERSONAL_MODES


@dataclass(frozen=True)
class Disclosure:
    """What a reply gives away, in the words of a site's policy file.

    ``modes`` are the tensor modes along which it has values. ``extras`` name
    anything else that a site has to agree to, under the policy's key ``allow``.
    """

    modes: frozenset[str] = frozenset()
    extras: frozenset[str] = frozenset()


class PolicyError(ValueError):
    """The site's policy forbids what is asked."""


class Policy(BaseModel):
    """The content of a site's policy file."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid")

    version: Literal[1] = 1
    modes: list[str] = ["frequency", "time"]
    min_subjects: Annotated[int, Field(ge=1)] = 3
    allow: list[str] = []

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

    def check(self, disclosure: Disclosure) -> None:
        """Raise `PolicyError` unless all of ``disclosure`` may leave the site."""
        if personal := sorted(disclosure.modes.intersection(PERSONAL_MODES)):
            raise PolicyError(
                f"The study asks for the modes {personal}, which never leave a site."
            )
        for key, asked in (("modes", disclosure.modes), ("allow", disclosure.extras)):
            if missing := sorted(asked.difference(getattr(self, key))):
                raise PolicyError(
                    f"The study asks for {missing}, and this site's policy has "
                    f"{key} = {getattr(self, key)}. If the site agrees, add "
                    f"{missing} to '{key}' in its policy file."
                )
