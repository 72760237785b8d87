"""What FCNCP and JointNCP have in common as the method of a study.

The measures, the estimators and the figures are imported when they are needed, so that
making kits and waiting for sites start quickly.
"""

import threading
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from mne_fcncp.messaging.checkpoint import fingerprint
from mne_fcncp.messaging.protocol import Participant
from mne_fcncp.study.methods.base import Method, Prepared
from mne_fcncp.study.methods.measure_table import MeasureTable

if TYPE_CHECKING:
    import xarray as xr

    from mne_fcncp.tensors.folds import Folds

# Parties may be threads of one notebook, and Matplotlib is not thread-safe.
_DRAWING = threading.Lock()


@dataclass(frozen=True)
class Measured:
    """All that a site needs of its recordings, which Flower keeps on disk."""

    tensor: "xr.DataArray"
    folds: "Folds | None" = None


class DecompositionMethod(Method):
    """A method that decomposes the tensors of ``[measure]``."""

    outputs: ClassVar[tuple[str, ...]] = (
        "model-fcncp.h5",
        "report.html",
        "components.csv",
        "loadings.csv",
        "shared.csv",
        "figures/*",
    )

    measure: MeasureTable

    @abstractmethod
    def measure_site(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> Measured:
        """Read a site's subjects, which are MNE objects or paths."""

    @abstractmethod
    def flower_advice(self) -> str | None:
        """Return a warning, if these settings would take Flower hours."""

    @abstractmethod
    def _fitter(self, site: str, data: Measured, n_jobs: int | None) -> Participant:
        """Return the site's side of the fit."""

    def prepare(self, site: str, subjects: Sequence, n_jobs: int | None) -> Prepared:
        """Read a site's subjects, which are MNE objects or paths."""
        measured = self.measure_site(site, subjects, n_jobs)
        return self.prepare_measured(site, measured, len(subjects), n_jobs)

    def prepare_measured(
        self, site: str, measured: Measured, n_subjects: int, n_jobs: int | None
    ) -> Prepared:
        """Make the site from what `measure_site` returned, now or earlier."""
        tensor = measured.tensor
        # Subjects' labels are left out: files may be moved or renamed meanwhile.
        labels = [tensor[mode].values.tolist() for mode in tensor.dims[1:]]
        data = {
            "the number of subjects or trials": len(tensor),
            "the channels or conditions": labels,
            "the data, or the order of the subjects,": fingerprint(tensor.values),
        }
        if measured.folds is not None:
            data["the order of the trials"] = fingerprint(measured.folds.odd)
        modes = " x ".join(map(str, tensor.dims))
        return Prepared(
            self._fitter(site, measured, n_jobs),
            n_subjects,
            data,
            f"{n_subjects} subjects, as a {modes} tensor of shape {tensor.shape}",
        )

    def write(self, result: Any, folder: Path) -> None:
        """Write the model, its figures, its tables and its report into ``folder``."""
        from mne_fcncp.viz import write_outputs

        with _DRAWING:
            write_outputs(result, folder, overwrite=True)
