"""JointNCP as the method of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from mne.utils import logger

from mne_fcncp.federation.joint import messages as m
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.responses import RANKS
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message
from mne_fcncp.messaging.sums import Terms
from mne_fcncp.study.methods.decomposition import DecompositionMethod, Measured
from mne_fcncp.study.methods.measure_table import MeasureTable

if TYPE_CHECKING:
    from mne_fcncp.decomposition import JointNCP
    from mne_fcncp.federation.joint.site import JointSite


class _MaskingTable(MeasureTable):
    """The table ``[measure]``, with the defaults of `mne_fcncp.JointNCP`."""

    missing: Literal["common", "mask"] = "mask"


class JointMethod(DecompositionMethod):
    """The tables ``[measure]`` and ``[joint]`` of a study file."""

    message_set: ClassVar[MessageSet] = m.JOINT_MESSAGES

    measure: _MaskingTable
    joint: JointSettings

    def disclosure(self) -> Disclosure:
        """Return all that a site will give away, to check before any work."""
        return m.DISCLOSURE

    def lead(self, sites: list[str]) -> JointCoordinator:
        """Return a new coordinator, or raise `ValueError` if the sites do not suit."""
        return JointCoordinator(self.joint, sites)

    def measure_site(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> Measured:
        """Return the site's tensor, and its odd and even trials if it has any."""
        from mne_fcncp.federation.joint.local_run import make_sites

        (own,) = make_sites({site: subjects}, self.measure.build(), n_jobs)[1]
        return Measured(own.tensor, own.folds)

    def flower_advice(self) -> str:
        """Return a warning that the study takes Flower hours."""
        return (
            "JointNCP needs hundreds of exchanges, and up to 1,500 at its defaults. "
            "Each takes Flower seconds, so expect hours; 'mne-fcncp serve' and 'join' "
            "take minutes. A number for n_components and a lower max_iter under "
            "[joint] shorten the run."
        )

    def _fitter(self, site: str, data: Measured, n_jobs: int | None) -> "JointSite":
        from mne_fcncp.federation.joint.site import JointSite

        return JointSite(site, data.tensor, data.folds)

    def preview(self, participant: "JointSite") -> list[tuple[Message, str]]:
        """Return a stand-in for each kind of reply, and how often it is sent."""
        layout, rank = participant.layout, self.joint.n_components
        n_models = max(self.joint.n_init, 3)  # the search on half the data has three
        if rank == "auto":
            n_models, rank = len(RANKS), max(RANKS) + 1
        batch, grams = np.zeros((n_models, rank)), np.zeros((n_models, rank, rank))
        number, each = np.zeros(()), np.zeros(rank)
        energies = dict.fromkeys(["whole", "half", "other_half"], number)
        replies = [
            (layout, f"once ({layout.meaning})"),
            (Terms(exact=energies), f"once ({m.Arrange.meaning})"),
        ]
        for mode, axis in layout.axes.items():
            sums = {"gram": grams, "gradient": np.zeros((*batch.shape, len(axis)))}
            exact, note = {}, ", but on the channels of all sites" * (mode == "channel")
            if mode == list(layout.axes)[-1]:
                sums["faint"], exact["loss"] = batch, np.zeros(n_models)
            often = f"for {mode} in each sweep, at most this large{note}"
            replies.append(
                (Terms(bounded=sums, exact=exact), f"{often} ({m.Step.meaning})")
            )
        moments = ["statistic", "variance", "third"]
        moments += ["squares", "fourths"] * layout.has_trials
        tested = Terms(bounded={"loadings": grams}, exact=dict.fromkeys(moments, batch))
        concluded = Terms(exact={"energy": each, "loss": number})
        return [
            *replies,
            (tested, f"a few times ({m.Validate.meaning})"),
            (concluded, f"once ({m.Conclude.meaning})"),
            (Terms(exact={"carriers": each}), f"once ({m.Appraise.meaning})"),
            (m.Done(), "once"),
        ]

    def result(
        self,
        *,
        leader: JointCoordinator | None = None,
        participant: "JointSite | None" = None,
    ) -> "JointNCP":
        """Return the model that a finished coordinator or site knows of."""
        from mne_fcncp.decomposition import JointNCP

        measure, sites = self.measure.build(), [participant] if participant else []
        model = JointNCP(measure=measure, **dict(self.joint))
        model._adopt(self.joint, measure, leader, sites)
        if not model.converged_:
            logger.warning(
                f"The study did not converge in {model.n_iter_} sweeps. Raise "
                "max_iter or tol under [joint] in the study file."
            )
        return model
