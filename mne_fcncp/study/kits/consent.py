"""What a study asks of a site, in plain words, and the site's answer in its policy.

No key is read here, so a data protection officer needs none, and a site can withdraw
after its certificate has expired.
"""

import os
import re
import shutil
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from mne.utils import logger

from mne_fcncp.inputs.channels import quoted
from mne_fcncp.messaging.codec import printable
from mne_fcncp.messaging.policy import (
    CONSENTS,
    SUMMARIES,
    Disclosure,
    Permission,
    Policy,
)
from mne_fcncp.storage import PathLike, atomic_path
from mne_fcncp.study.kits.reading import STUDY_FILE, policy_path, read_role
from mne_fcncp.study.study_file import Study, read_policy, read_study
from mne_fcncp.study.toml_file import encode_like, read_text, set_key

MASKED = "the coordinator can read only the total over all sites"


def review_consent(kit: PathLike, *, policy: PathLike | None = None) -> str:
    """Say in plain words what a study asks of a site. Nothing is changed.

    Parameters
    ----------
    kit : path-like
        The site's kit.
    policy : path-like | None
        The site's policy file. None is ``policy.toml`` in the kit.

    Returns
    -------
    request : str
        Who receives what, what is allowed so far, what never leaves, and the limits.
    """
    site, study, path = _open(kit, policy)
    return as_screen(
        [
            f"The study {study.name!r} asks for the consent of site {site!r}.",
            *describe_request(study, site, read_policy(path)),
            "A consent holds for every study that uses this policy file, until it is "
            f"withdrawn: {path}",
        ]
    )


def give_consent(
    kit: PathLike, *, summaries: bool = False, policy: PathLike | None = None
) -> None:
    """Allow what :func:`review_consent` lists as required, in the site's policy file.

    The file keeps its limits and comments, and gains one with the time and the study.

    Parameters
    ----------
    kit : path-like
        The site's kit.
    summaries : bool
        Also allow the optional summaries. False leaves them as they are.
    policy : path-like | None
        The site's policy file. None is ``policy.toml`` in the kit.
    """
    _, study, path = _open(kit, policy)
    if not isinstance(summaries, bool):  # "no" would count as true
        raise ValueError(f"summaries must be True or False, got {summaries!r}.")
    asked = study.method.disclosure()
    if summaries and SUMMARIES in study.method.optional:
        asked = Disclosure(asked.modes, asked.extras | {SUMMARIES})
    rules = read_policy(path).granting(asked)
    _record(path, rules, study, f"gave {sorted(asked.extras) + sorted(asked.modes)}")


def withdraw_consent(
    kit: PathLike, name: str = "all", *, policy: PathLike | None = None
) -> None:
    """Take a consent back. What has been sent cannot be called back.

    Parameters
    ----------
    kit : path-like
        The site's kit.
    name : str
        An entry of the policy's ``allow`` or ``modes``, or ``"all"`` to empty both.
    policy : path-like | None
        The site's policy file. None is ``policy.toml`` in the kit.
    """
    _, study, path = _open(kit, policy)
    rules = read_policy(path)
    given = rules.allow + rules.modes
    if name not in ["all", *given]:
        raise ValueError(f"{path} allows {given}, not {name!r}. Give one, or 'all'.")
    gone = given if name == "all" else [name]
    kept = {
        key: [entry for entry in getattr(rules, key) if entry not in gone]
        for key in ("allow", "modes")
    }
    _record(path, rules.model_copy(update=kept), study, f"withdrew {gone}")
    logger.info("Stop any 'mne-fcncp join' that is running: it has the old policy.")


def consent_command(kit: PathLike, policy: PathLike | None = None) -> str:
    """Return the command with which this site consents."""
    words = ["mne-fcncp", "consent", kit, *(["--policy", policy] if policy else [])]
    # Double quotes suit every system's shell.
    return " ".join(
        w if re.fullmatch(r"[\w./:~-]+", w) else f'"{w}"' for w in map(str, words)
    )


def may_add_summaries(kit: PathLike, policy: PathLike | None) -> bool:
    """Tell whether the study takes summaries, and the site does not give them yet."""
    _, study, path = _open(kit, policy)
    return SUMMARIES in set(study.method.optional) - set(read_policy(path).allow)


def describe_request(study: Study, site: str, rules: Policy) -> list[str]:
    """Return lines on who receives what, and on what ``rules`` allow of it."""
    method, asked = study.method, study.method.disclosure()
    others = [name for name in study.sites if name != site]
    lines = [
        f"What leaves goes to the coordinator at {study.network.address}. The results "
        f"and any summaries also go to the other sites: {quoted(others)}.",
        "",
    ]
    if modes := " and ".join(sorted(asked.modes)):
        allowed = asked.modes <= set(rules.modes)
        lines += _item(f"Required: {modes}", allowed, Permission(method.along_modes))
    for name in [*sorted(asked.extras), *method.optional]:
        need = "Required" if name in asked.extras else "Optional"
        lines += _item(f'{need}: "{name}"', name in rules.allow, CONSENTS[name])
    lines.append("")
    if method.message_set.has_sums:
        pair = " With two sites, each can work out the other's part."
        lines.append(f"Masked means that {MASKED}." + pair * (len(others) == 1))
    most = f"at most {rules.max_exchanges:,}" if rules.max_exchanges else "all"
    return [
        *lines,
        "Never sent: recordings, names of subjects or files, or values listed by "
        "subject or trial. No noise is added, so a result can reflect one person.",
        f"Limits: the site needs {rules.min_subjects} subjects and a study of "
        f"{rules.min_sites} sites, and answers {most} requests of a run. Its tests, "
        f"averages and summaries leave out what rests on fewer than {rules.min_cell} "
        "subjects.",
    ]


def as_screen(paragraphs: Iterable[str]) -> str:
    """Return the paragraphs, safe to print and wrapped for a terminal."""
    wrapper = textwrap.TextWrapper(
        80, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(printable(text, 1000)) for text in paragraphs)


def _item(title: str, allowed: bool, words: Permission) -> list[str]:
    return [
        f"{title} ({'allowed' if allowed else 'NOT allowed so far'})",
        *([f"- Masked: {words.masked}"] if words.masked else []),
        f"- Under the site's name: {words.named}",
    ]


def _open(kit: PathLike, policy: PathLike | None) -> tuple[str, Study, Path]:
    """Return a site's name, its study, and where its policy is."""
    folder = Path(kit).expanduser()
    site = read_role(folder, "site").site
    return site, read_study(folder / STUDY_FILE), policy_path(kit, policy)


def _record(path: Path, rules: Policy, study: Study, deed: str) -> None:
    """Write the lists of ``rules`` into the policy file, and a comment on the deed."""
    # Replacing a file takes only the right to write to its folder.
    if not os.access(path, os.W_OK):
        then = "Ask whoever keeps the site's policy to run this command."
        raise PermissionError(f"{path} is read-only for you. {then}")
    text = read_text(path).removesuffix("\n") + "\n"
    for key in ("modes", "allow"):
        text = set_key(text, key, getattr(rules, key))
    note = (
        f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC, study {study.name!r} (digest "
        f"{study.digest.hex()[:16]}): {deed}"
    )
    # A link stays a link, and the file keeps its owner and permissions.
    with atomic_path(path.resolve(), overwrite=True) as scratch:
        scratch.write_bytes(encode_like(f"{text}# {note}\n", path.read_bytes()))
        shutil.copymode(path, scratch)
        with suppress(OSError, AttributeError):  # not ours to give, or on Windows
            os.chown(scratch, path.stat().st_uid, path.stat().st_gid)
    logger.info(f"Recorded in {path}: {note}")
