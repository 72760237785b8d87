"""Transfer learning as the method of a study across machines."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar

import mne
import numpy as np
from pydantic import Field, field_validator

from mne_fcncp.decoding.transfer import messages as m
from mne_fcncp.decoding.transfer.classifier import FederatedTransferClassifier
from mne_fcncp.decoding.transfer.coordinator import TransferCoordinator
from mne_fcncp.decoding.transfer.covariances import SiteData, prepare_site
from mne_fcncp.decoding.transfer.regions import sensor_directions, starting_maps
from mne_fcncp.decoding.transfer.settings import N_KERNEL_FEATURES, TransferSettings
from mne_fcncp.decoding.transfer.site import TransferSite
from mne_fcncp.decoding.trials import Trials, read_trials
from mne_fcncp.inputs.conditions import tagged_events
from mne_fcncp.inputs.copies import identify, warn_of_repeats
from mne_fcncp.inputs.notes import Note, tell
from mne_fcncp.inputs.subjects import blame, list_subjects, loaded
from mne_fcncp.messaging.checkpoint import fingerprint
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.study.methods.base import Method, Prepared

RESULT_FILE = "transfer-decoder.h5"


class TransferTable(TransferSettings):
    """The table ``[transfer]``: the classifier's parameters, and the classes."""

    classes: Annotated[list[str], Field(min_length=2, max_length=100)]
    picks: str | list[str] | None = None

    @field_validator("classes")
    @classmethod
    def _check_classes(cls, classes: list[str]) -> list[str]:
        if len(set(classes)) < len(classes):
            raise ValueError("a class is listed twice. Name each once")
        return sorted(classes)


class _StudySite(TransferSite):
    """A site that remembers what its classifier needs besides the network."""

    def __init__(self, name: str, data: SiteData, settings: TransferSettings) -> None:
        super().__init__(data.matrices, data.targets, data.starts, settings)
        self.name, self.data = name, data


class TransferMethod(Method):
    """The table ``[transfer]`` of a study file."""

    message_set: ClassVar[MessageSet] = m.TRANSFER_MESSAGES
    outputs: ClassVar[tuple[str, ...]] = (RESULT_FILE,)

    transfer: TransferTable

    def disclosure(self) -> Disclosure:
        """Return all that a site will give away, to check before any work."""
        return m.DISCLOSURE

    def lead(self, sites: list[str]) -> TransferCoordinator:
        """Return a new coordinator, or raise `ValueError` if the sites do not suit."""
        if len(sites) < 2:
            raise ValueError(f"Transfer needs two sites or more, and there is {sites}.")
        return TransferCoordinator(self.transfer, sites, len(self.transfer.classes))

    def prepare(self, site: str, subjects: Sequence, n_jobs: int | None) -> Prepared:
        """Read a site's subjects, which are epochs or paths, and pool their trials."""
        table, where, parts = self.transfer, f"Site {site!r}", []
        identities = []
        for subject in list_subjects(subjects, site):
            notes: list[Note] = []
            with blame(subject):
                part = _trials_of_classes(loaded(subject.source, notes), table.classes)
            tell((subject.where, note) for note in notes)
            identities.append(identify(subject, [(part.data, part.info)]))
            parts.append(part)
        warn_of_repeats(identities)
        with blame(where):
            trials = read_trials(parts)
            assert trials.conditions is not None
            classes = np.array(table.classes)
            data = prepare_site(
                trials, trials.conditions, classes, table, table.picks, where
            )
        if not data.located:
            mne.utils.logger.warning(
                f"{where} has no sensor positions. Unless all sites have the same "
                "channels in the same order, little may transfer: set a montage."
            )
        n_trials, n_channels, _ = data.matrices.shape
        # What identifies a run must not change when another spelling becomes known.
        recorded = sensor_directions(data.preparation.layout.info, any_spelling=False)
        start = starting_maps(n_channels, recorded, table.dims)[0]
        return Prepared(
            _StudySite(site, data, table),
            len(parts),
            {
                "the trials' classes": data.targets.tolist(),
                "the data, or the order of the subjects,": fingerprint(data.matrices),
                "the sensors' positions": fingerprint(start[None]),
            },
            f"{len(parts)} subject{'s' * (len(parts) != 1)}, as {n_trials} covariance "
            f"matrices of {n_channels} channels",
        )

    def preview(self, participant: _StudySite) -> list[tuple[Message, str]]:
        """Return a stand-in for each kind of reply, and how often it is sent."""
        table, n_classes = self.transfer, len(self.transfer.classes)
        trained = m.Trained(
            layer=np.zeros((n_classes, table.n_features + 1)),
            summaries=np.zeros((n_classes, N_KERNEL_FEATURES)),
            n_trials=1,
            loss=0.0,
        )
        often = f"at the start and in each of {table.n_rounds} rounds"
        return [(trained, often), (m.Adopted(), "once")]

    def result(
        self,
        *,
        leader: TransferCoordinator | None = None,
        participant: _StudySite | None = None,
    ) -> FederatedTransferClassifier:
        """Return the classifier that a finished coordinator or site knows of."""
        table = self.transfer
        model = FederatedTransferClassifier(**table.model_dump(exclude={"classes"}))
        agreed = np.array(table.classes), table.random_state
        if participant is None:
            assert leader is not None
            return model._adopt(*agreed, {}, leader.layer, leader.loss, leader.mmd)
        network = participant.network()
        trained = {participant.name: (participant.data.preparation, network)}
        return model._adopt(*agreed, trained, network.layer, None, None)

    def write(self, result: FederatedTransferClassifier, folder: Path) -> None:
        """Write the classifier into ``folder``, replacing an earlier one."""
        result.save(folder / RESULT_FILE, overwrite=True)


def _trials_of_classes(source: object, classes: list[str]) -> Trials:
    """Return the trials whose condition is one of ``classes``, or has it as a tag."""
    if not isinstance(source, mne.BaseEpochs):
        raise TypeError(
            f"got {type(source).__name__}, and transfer learning needs the signals of "
            "single trials. Give mne.Epochs, or a file of them."
        )
    trials, names = read_trials(source), list(source.event_id)
    assert trials.conditions is not None
    matches = [tagged_events(names, name) for name in classes]
    members = np.array([np.isin(trials.conditions, match) for match in matches])
    if not members.any() or members.sum(axis=0).max() > 1:
        raise ValueError(
            f"its conditions are {names}, and the study's classes {classes}. Name the "
            "conditions in event_id so that each belongs to one class at most."
        )
    labels = np.array(classes)[members.argmax(axis=0)]
    return replace(trials, conditions=labels).take(members.any(axis=0))
