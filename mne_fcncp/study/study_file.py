"""The study file, which fixes all that the sites must agree on."""

import json
import pkgutil
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, create_model, field_validator

from mne_fcncp.inputs.parameters import Positive
from mne_fcncp.messaging.certificates import ascii_host
from mne_fcncp.messaging.codec import digest
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.storage import PathLike
from mne_fcncp.study.methods.base import METHODS, Method, Table
from mne_fcncp.study.toml_file import parse_toml, read_text, read_toml, validate

STUDY_VERSION = 1
POLICY_VERSION = 1
MAX_SITES = 1000

_CONTROL = {"Cc", "Cs", "Zl", "Zp"}  # Unicode categories


def check_name(name: str) -> str:
    """Return the name of a site or study, or raise `ValueError`."""
    kinds = set(map(unicodedata.category, name))
    if not 0 < len(name) <= 100 or name != name.strip() or kinds & _CONTROL:
        raise ValueError(
            f"the name {name[:110]!r} must have 1 to 100 characters on one line, with "
            "no space at either end"
        )
    return unicodedata.normalize("NFC", name)


Name = Annotated[str, AfterValidator(check_name)]
Host = Annotated[str, AfterValidator(ascii_host)]


class Network(Table):
    """How sites reach the coordinator. It may change while a run is paused."""

    address: Host = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 8765
    listen: Host = "127.0.0.1"
    timeout: Positive = 3600.0
    answer_timeout: Positive = 86400.0

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str) -> str:
        if address in ("0.0.0.0", "::"):
            raise ValueError(
                f"sites cannot dial {address}. Give the coordinator's name or address "
                f"here, and set listen = {address!r}"
            )
        return address


class _Common(Table):
    version: Literal[1] = 1
    name: Name
    sites: Annotated[list[Name], Field(max_length=MAX_SITES)]
    network: Network = Network()

    @field_validator("sites")
    @classmethod
    def _check_sites(cls, sites: list[str]) -> list[str]:
        for site in sites:
            if sites.count(site) > 1:
                raise ValueError(f"{site!r} is listed twice. Give each site one name")
        return sites


@dataclass(frozen=True)
class Study:
    """The content of a study file, checked."""

    name: str
    sites: list[str]
    network: Network
    method: Method

    @property
    def digest(self) -> bytes:
        """A hash of the meaning of all but ``network``, with defaults filled in."""
        content = [self.name, sorted(self.sites), self.method.model_dump(mode="json")]
        return digest(json.dumps(content, sort_keys=True).encode())


def read_study(fname: PathLike) -> Study:
    """Read a study file, or raise `ValueError` naming the key that is wrong."""
    path = Path(fname).expanduser()
    return parse_study(read_text(path), path)


def parse_study(text: str, path: Path) -> Study:
    """Return the study that ``text`` describes, which errors call ``path``."""
    content = parse_toml(text, path, STUDY_VERSION)
    marks = [table for table in METHODS if table in content]
    if len(marks) > 1:
        raise ValueError(f"{path} has the tables {marks}. A study runs one of them.")
    kind = pkgutil.resolve_name(METHODS[marks[0] if marks else "model"])
    # Checked as one table, so that a misspelt key is compared with all valid ones.
    tables: dict = {key: (f.annotation, f) for key, f in kind.model_fields.items()}
    common = validate(path, create_model("Whole", __base__=_Common, **tables), content)
    method = validate(path, kind, {k: v for k, v in content.items() if k in tables})
    try:
        method.lead(common.sites)
    except ValueError as error:
        raise ValueError(f"{path}: sites: {error}") from None
    return Study(common.name, common.sites, common.network, method)


def read_policy(fname: PathLike) -> Policy:
    """Read a site's policy file, or raise `ValueError` naming the key that is wrong."""
    path = Path(fname).expanduser()
    policy = validate(path, Policy, read_toml(path, POLICY_VERSION))
    # A file that was cut short must not fall back on limits looser than its own.
    for key in sorted({"modes", "min_subjects"} - policy.model_fields_set):
        raise ValueError(
            f"{path}: {key}: this key is missing. Add it, as in "
            f"{key} = {json.dumps(getattr(policy, key))}."
        )
    return policy
