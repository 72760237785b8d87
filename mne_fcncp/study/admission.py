"""Whether a site has as many different people as its policy asks for."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from mne_fcncp.inputs.census import Census, take_census
from mne_fcncp.inputs.copies import describe_repeats
from mne_fcncp.inputs.files import as_path
from mne_fcncp.inputs.participants import find_table
from mne_fcncp.inputs.subjects import Subject, files_of, list_subjects
from mne_fcncp.messaging.policy import Policy, PolicyError
from mne_fcncp.storage import PathLike


class SiteSubjects(list):
    """A site's subjects, one entry each, and what was found on reading them.

    ``policy`` admitted them, and ``table`` is their participants table, if any.
    """

    def __init__(
        self,
        subjects: Sequence[Subject],
        policy: Policy,
        table: PathLike | None,
    ) -> None:
        super().__init__(subject.source for subject in subjects)
        self._subjects, self.policy = subjects, policy
        self.table = find_table(self) if table is None else as_path(table)

    @cached_property
    def census(self) -> Census:
        """Who and what the data hold. This reads them."""
        return take_census(self._subjects)

    @property
    def n_people(self) -> int:
        """The number of subjects: less the repeats, if the policy depends on it."""
        matters = max(self.policy.min_subjects, self.policy.min_cell) > 1
        return self.census.n_people if matters else len(self)


def admit(
    subjects: Any, site: str, rules: Policy, participants: PathLike | None = None
) -> SiteSubjects:
    """Count a site's subjects: by their paths first, and then by what they hold."""
    if participants is not None and not as_path(participants).exists():
        raise FileNotFoundError(
            f"Site {site!r}: there is no participants table {participants}. Check the "
            "path."
        )
    listed = list_subjects(subjects, site)
    _check_each_once(listed)
    absent = [p for one in listed for p in files_of(one.source) if not p.exists()]
    missing = (
        f"There is no file or folder {absent[0]}. Check the path." if absent else ""
    )
    if len(listed) > 1 or not absent:  # a lone wrong path may have meant a whole folder
        _check_count(rules, len(listed), missing)
    if absent:
        raise FileNotFoundError(f"Site {site!r}: {missing}")
    admitted = SiteSubjects(listed, rules, participants)
    if admitted.n_people < len(listed):
        _check_count(
            rules, admitted.n_people, describe_repeats(admitted.census.repeats)
        )
    return admitted


def _check_each_once(subjects: Sequence[Subject]) -> None:
    seen: dict[object, int] = {}
    for number, subject in enumerate(subjects, 1):
        is_path = isinstance(subject.source, Path)
        key = subject.source.resolve() if is_path else id(subject.source)
        if seen.setdefault(key, number) != number:
            raise ValueError(
                f"Site {subject.site!r}: {key if is_path else 'a subject'} is given "
                f"twice, in places {seen[key]} and {number}. Give each subject once."
            )


def _check_count(rules: Policy, n_subjects: int, cause: str) -> None:
    try:
        rules.check_subjects(n_subjects)
    except PolicyError as error:
        raise PolicyError(f"{error} {cause}".strip()) from None
