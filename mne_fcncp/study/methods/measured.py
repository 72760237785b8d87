"""What a site keeps of its subjects for a whole study."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from mne_fcncp.federation.summaries.messages import Counted
from mne_fcncp.inputs.roster import Roster
from mne_fcncp.messaging.checkpoint import fingerprint
from mne_fcncp.messaging.codec import digest, pack
from mne_fcncp.messaging.policy import Policy
from mne_fcncp.messaging.protocol import State
from mne_fcncp.study.methods.agreement import Limits
from mne_fcncp.tensors.measurement import Measurement

if TYPE_CHECKING:
    import xarray as xr

    from mne_fcncp.federation.effects.design import Sample
    from mne_fcncp.federation.effects.site import EffectsSite
    from mne_fcncp.tensors.folds import Folds
    from mne_fcncp.tensors.settings import RecordingSettings


@dataclass(frozen=True)
class Measured:
    """All that a site needs of its subjects, which Flower keeps on disk.

    ``sample`` is what the study's tests need, if it has any. If the study file leaves
    axes out, ``axes`` are those that were used, which suit the site's own ``limits``.
    """

    tensor: "xr.DataArray"
    folds: "Folds | None"
    sample: "Sample | None"
    n_people: int
    files: Roster = field(default_factory=dict)
    limits: Limits | None = None
    axes: State | None = None
    erp: "xr.DataArray | None" = None
    settings: "RecordingSettings | None" = None

    @property
    def delay(self) -> float:
        """The trigger delay that was corrected, in seconds."""
        return self.settings.delay if self.settings else 0.0

    @property
    def measurement(self) -> Measurement:
        """What the pass over the subjects left."""
        return Measurement(self.tensor, self.folds, self.erp, self.settings)

    @property
    def n_subjects(self) -> int:
        """The number of subjects, which a tensor of single trials does not tell."""
        return self.tensor.sizes.get("subject", self.n_people)

    def counts(self, tests: "EffectsSite | None", min_cell: int) -> dict[Counted, int]:
        """Return the counts, unless less a test's they would count a small cell."""
        if tests and any(0 < np.sum(~part.rows) < min_cell for part in tests.parts):
            return {}
        tensor = self.tensor
        n_trials = tensor.sizes.get("trial") or np.sum(tensor.coords.get("n_trials", 0))
        counts: dict[Counted, int] = {
            "subjects": self.n_subjects,
            "trials": int(n_trials),
        }
        return {name: count for name, count in counts.items() if count}

    def identity(self, policy: Policy) -> State:
        """Return what a resumed run must find unchanged."""
        tensor = self.tensor
        # Subjects' labels are left out: files may be moved or renamed meanwhile.
        labels = [tensor[mode].values.tolist() for mode in tensor.dims[1:]]
        data: State = {
            "the trigger delay": self.delay or None,  # as if absent
            "the number of subjects or trials": len(tensor),
            "the channels or conditions": labels,
            "the data, or the order of the subjects,": fingerprint(tensor.values),
        }
        if self.folds is not None:
            data["the order of the trials"] = fingerprint(self.folds.odd)
        if self.erp is not None:
            data["the ERPs"] = fingerprint(self.erp.values)
        if self.sample is not None:
            # Sums over two slightly different sets of subjects would differ by a few.
            columns = {name: list(text) for name, text in self.sample.columns.items()}
            for name in list(columns):
                meanings = self.sample.ciphers(name)
                columns[name] = [meanings.get(code, code) for code in columns[name]]
            data["the participants table"] = digest(pack(columns))
            data["the policy's min_cell"] = policy.min_cell
        return data
