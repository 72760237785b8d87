"""JointNCP as the method of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, get_args

import numpy as np
from mne.utils import logger

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.rules import N_SEARCHES, SEARCH_RANK
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.summaries.messages import Figure
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message, State
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.study.methods.decomposition import DecompositionMethod
from mne_fcncp.study.methods.measure_table import MeasureTable
from mne_fcncp.study.methods.measured import Measured

if TYPE_CHECKING:
    from mne_fcncp.decomposition import JointNCP
    from mne_fcncp.federation.joint.site import JointSite
    from mne_fcncp.tensors.measurement import Measurement


class _StudyCoordinator(JointCoordinator):
    """A coordinator that tells the later stages what it found."""

    @property
    def n_shared(self) -> int:
        return len(self.outcome.conclusion.stand_ins)

    def findings(self) -> State:
        return {"p_values": [], "agreement": {}}  # every site has them already


class _MaskingTable(MeasureTable):
    """The table ``[measure]``, with the defaults of `mne_fcncp.JointNCP`."""

    missing: Literal["common", "mask"] = "mask"


class JointMethod(DecompositionMethod):
    """The tables ``[measure]`` and ``[joint]`` of a study file."""

    fit_messages: ClassVar[MessageSet] = m.JOINT_MESSAGES

    measure: _MaskingTable = _MaskingTable()
    joint: JointSettings

    def _fit_disclosure(self) -> Disclosure:
        return m.DISCLOSURE

    def _fit_leader(self, sites: list[str]) -> JointCoordinator:
        return _StudyCoordinator(self.joint, sites)

    def _measure(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> "Measurement":
        from mne_fcncp.tensors.sites import to_measurements

        inputs = {site: subjects}, self.measure.build(), n_jobs
        return to_measurements(*inputs, folds=True)[1][site]

    def flower_advice(self) -> str:
        """Return a warning that the study takes Flower hours."""
        return (
            "JointNCP needs hundreds of exchanges, and up to 1,500 at its defaults. "
            "Each takes Flower seconds, so expect hours; 'mne-fcncp serve' and 'join' "
            "take minutes. A number for n_components and a lower max_iter under "
            "[joint] shorten the run."
        )

    def _fit_site(
        self, site: str, measured: Measured, consents: bool, n_jobs: int | None
    ) -> "JointSite":
        from mne_fcncp.federation.joint.site import JointSite

        return JointSite(site, measured.tensor, measured.folds)

    def _preview_fit(self, fit: "JointSite") -> tuple[list[tuple[Message, str]], State]:
        from mne_fcncp.federation.joint.starts import search_directions
        from mne_fcncp.solvers.evidence import CUMULANTS

        layout, rank = fit.layout, self.joint.n_components
        n_models = N_SEARCHES if rank == "auto" else max(N_SEARCHES, self.joint.n_init)
        has_background = not layout.signed
        widest = len(search_directions(rank, layout.signed)) + has_background
        rank = SEARCH_RANK if rank == "auto" else rank
        batch, grams = (
            np.zeros((n_models, widest)),
            np.zeros((n_models, widest, widest)),
        )
        number, each = np.zeros(()), np.zeros(rank)
        energies = dict.fromkeys(["whole", "searched", "held_out"], number)
        replies = [
            (layout, f"once ({layout.meaning})"),
            (Terms(exact=energies), f"once ({m.Arrange.meaning})"),
        ]
        for mode, axis in layout.axes.items():
            sums: State = {
                "gram": grams,
                "gradient": np.zeros((*batch.shape, len(axis))),
            }
            exact, note = {}, ", but on the channels of all sites" * (mode == "channel")
            if mode == list(layout.axes)[-1]:
                sums["faint"], exact["loss"] = batch, np.zeros(n_models)
                sums["overlaps"] = grams
            often = f"for {mode} in each sweep, at most this large{note}"
            replies.append(
                (Terms(bounded=sums, exact=exact), f"{often} ({m.Step.meaning})")
            )
        tested = dict.fromkeys(CUMULANTS, batch[:N_SEARCHES])
        appraised = dict.fromkeys(CUMULANTS, np.zeros((rank, N_SEARCHES)))
        weighed = {"energy": each, "loss": number}
        if layout.signed:
            weighed["signs"] = np.zeros((2, rank))
        replies += [
            (Terms(exact=tested), f"once ({m.Validate.meaning})"),
            (Terms(exact=weighed), f"once ({m.Weigh.meaning})"),
            (
                Terms(exact=appraised | {"carriers": each}),
                f"once ({m.Appraise.meaning})",
            ),
            (m.Done(), "once"),
        ]
        listed = each.tolist()
        fields: State = dict.fromkeys(
            ["peak_channels", "one_subject", "presence"], listed
        )
        return replies, fields | {"figures": dict.fromkeys(get_args(Figure), listed)}

    def _model(self, leader: Any, sites: Sequence[Any]) -> "JointNCP":
        from mne_fcncp.decomposition import JointNCP

        measure = self.measure.build()
        model = JointNCP(measure=measure, **dict(self.joint))
        model._adopt(self.joint, measure, leader, sites)
        if not model.converged_:
            logger.warning(
                f"The study did not converge in {model.n_iter_} sweeps. Raise "
                "max_iter or tol under [joint] in the study file."
            )
        return model
