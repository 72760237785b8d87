"""PhysioNet's motor imagery recordings, cut into epochs."""

from collections.abc import Iterable
from pathlib import Path

import mne
import numpy as np
from mne.datasets import eegbci

from mne_fcncp.inputs.channels import ten_five_montage
from mne_fcncp.inputs.parameters import is_count
from mne_fcncp.progress import log_level
from mne_fcncp.storage import PathLike

_RUNS = [4, 8, 12]  # imagined left or right fist
_N_SUBJECTS = 109
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


def load_eegbci(
    subjects: int | Iterable[int], path: PathLike | None = None
) -> list[mne.Epochs]:
    """Load epochs of imagined left and right fist movements.

    The data are runs 4, 8 and 12 of the PhysioNet EEG Motor Movement/Imagery Dataset
    (Schalk et al. 2004; doi:10.13026/C28G6P; ODC-By 1.0). MNE downloads what is not
    yet in ``path``, about 8 MB a subject.

    Parameters
    ----------
    subjects : int | list of int
        Subject numbers, from 1 to 109.
    path : path-like | None
        The folder that holds, or will hold, ``MNE-eegbci-data``. ``None`` takes
        MNE's data folder.

    Returns
    -------
    epochs : list of mne.Epochs
        For each subject, about 45 trials of ``"left"`` and ``"right"``, from -1 to
        3.5 s around the cue: 64 channels with standard names and positions, average
        reference, each epoch's mean removed, unfiltered.
    """
    numbers = list(subjects) if isinstance(subjects, Iterable) else [subjects]
    if not numbers or not all(is_count(n, 1, _N_SUBJECTS) for n in numbers):
        raise ValueError(
            f"subjects must be whole numbers from 1 to {_N_SUBJECTS}, got {subjects!r}."
        )
    folder = None if path is None else Path(path).expanduser()
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    montage = ten_five_montage()
    return [_load_subject(int(number), folder, montage) for number in numbers]


def load_eegbci_sites(path: PathLike | None = None) -> dict[str, list[mne.Epochs]]:
    """Load the first ten subjects of `load_eegbci`, as three sites with unlike caps.

    The recordings are one lab's. Each pretended site keeps some of the electrodes, and
    has their average as its reference.

    Parameters
    ----------
    path : path-like | None
        As in `load_eegbci`. About 80 MB are downloaded.

    Returns
    -------
    sites : dict of str to list of mne.Epochs
        ``"Lab A"`` has four subjects with 64 electrodes, ``"Lab B"`` three with those
        of BioSemi's cap of 32, and ``"Lab C"`` three with the 19 of the 10-20 system.
    """
    subjects = load_eegbci(range(1, 11), path)
    of_32 = mne.channels.make_standard_montage("biosemi32").ch_names
    with log_level("error"):
        return {
            "Lab A": subjects[:4],
            "Lab B": [e.pick(of_32).set_eeg_reference() for e in subjects[4:7]],
            "Lab C": [
                e.pick(_TEN_TWENTY.split()).set_eeg_reference() for e in subjects[7:]
            ],
        }


def _load_subject(
    number: int, folder: Path | None, montage: mne.channels.DigMontage
) -> mne.Epochs:
    files = eegbci.load_data(number, _RUNS, path=folder, update_path=False)
    with log_level("error"):
        raw = mne.concatenate_raws([_read_run(file) for file in files])
        eegbci.standardize(raw)
        raw.set_montage(montage).set_eeg_reference("average")
        events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        event_id = {"left": 1, "right": 2}
        return mne.Epochs(
            raw, events, event_id, -1.0, 3.5, baseline=(None, None), preload=True
        )


def _read_run(file: Path) -> mne.io.BaseRaw:
    """Read a run without the zeros that pad some files' ends."""
    raw = mne.io.read_raw_edf(file, preload=True)
    last = np.flatnonzero(raw.get_data().any(axis=0))[-1]
    return raw.crop(tmax=raw.times[last])
