"""Who and what a site's data hold, whichever method is to analyse them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import mne
from mne.time_frequency import AverageTFR, EpochsTFR

from mne_fcncp.inputs.conditions import count_trials
from mne_fcncp.inputs.copies import Identity, find_repeats, identify
from mne_fcncp.inputs.subjects import Subject, blame, loaded


@dataclass(frozen=True)
class Census:
    """The subjects that repeat another, and each subject's trials by condition."""

    repeats: list[str]
    trials: list[Counter[str]]

    @property
    def n_people(self) -> int:
        """The number of subjects, less the repeats."""
        return len(self.trials) - len(self.repeats)

    def describe_conditions(self) -> list[str]:
        """Return a line for each condition, with its trial counts."""
        lines = []
        for name in sorted(set().union(*self.trials)):
            counts = [own[name] for own in self.trials if own[name]]
            each = " to ".join(map(str, sorted({min(counts), max(counts)})))
            lines.append(
                f"{name!r}: {sum(counts)} trials; {each} in each of {len(counts)} "
                f"subject{'s' * (len(counts) != 1)}"
            )
        return lines


def take_census(subjects: Sequence[Subject]) -> Census:
    """Read the subjects, one at a time. Unfit data are the method's to refuse."""
    found = [_count(subject) for subject in subjects]
    return Census(find_repeats([who for who, _ in found]), [own for _, own in found])


def _count(subject: Subject) -> tuple[Identity, Counter[str]]:
    arrays: list[Any] = []
    trials: Counter[str] = Counter()
    with blame(subject):
        whole = loaded(subject.source, [])
        parts = whole.items() if isinstance(whole, Mapping) else [(None, whole)]
        for name, source in parts:
            part = loaded(source, [])
            if isinstance(part, AverageTFR):
                data = part.data[None]
            elif isinstance(part, mne.BaseEpochs | EpochsTFR) and len(part):
                is_tfr = isinstance(part, EpochsTFR)
                data = part.data if is_tfr else part.get_data(copy=False, verbose=False)
            else:
                continue
            arrays.append((data, part.info))
            counts = count_trials(part)
            trials += Counter(
                counts if name is None else {str(name): sum(counts.values())}
            )
    return identify(subject, arrays), trials
