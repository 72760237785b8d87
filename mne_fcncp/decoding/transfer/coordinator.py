"""The coordinator of transfer learning: federated averaging, and the MMD's targets."""

from collections.abc import Mapping, Sequence

import numpy as np

from mne_fcncp.decoding.transfer import messages as m
from mne_fcncp.decoding.transfer.settings import N_KERNEL_FEATURES, TransferSettings
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State


class TransferCoordinator:
    """Average the sites' layers, and tell each site where the others' classes lie.

    ``loss`` and ``mmd`` gain one entry before training, and one in each round.
    """

    def __init__(
        self, settings: TransferSettings, sites: Sequence[str], n_classes: int
    ) -> None:
        self._settings = settings
        self.sites = sorted(sites)  # so that sums do not depend on the order given
        self.step = 0
        self.layer = np.zeros((n_classes, settings.n_features + 1))
        self._summaries = np.zeros((len(sites), n_classes, N_KERNEL_FEATURES))
        self._counts = np.ones(len(sites), np.int64)
        self.loss: list[float] = []
        self.mmd: list[float] = []

    def requests(self) -> Mapping[str, Message]:
        """Return each site's next request, or nothing at the end. Changes nothing."""
        if self.step == 0:
            return dict.fromkeys(self.sites, m.Summarise())
        if self.step <= self._settings.n_rounds:
            n_trials = int(self._counts.sum())
            return {
                site: m.Train(layer=self.layer, others=others, n_trials=n_trials)
                for site, others in zip(self.sites, self._others(), strict=True)
            }
        if self.step == self._settings.n_rounds + 1:
            return dict.fromkeys(self.sites, m.Adopt(layer=self.layer))
        return {}

    def _others(self) -> np.ndarray:
        """Return, for each site, the summaries of all other sites' trials."""
        if len(self.sites) == 1:
            return self._summaries
        counts = self._counts[:, None, None]
        sums = counts * self._summaries
        return (sums.sum(axis=0) - sums) / (counts.sum() - counts)

    def check(self, site: str, reply: Message) -> None:
        """Raise `ProtocolError` unless ``reply`` answers the site's next request."""
        due = m.Trained if self.step <= self._settings.n_rounds else m.Adopted
        if not isinstance(reply, due):
            raise ProtocolError(f"Expected {due.__name__}, got {type(reply).__name__}.")
        if isinstance(reply, m.Trained):
            check_shapes(
                {"layer": reply.layer, "summaries": reply.summaries},
                {"layer": self.layer.shape, "summaries": self._summaries.shape[1:]},
            )
            if np.abs(reply.summaries).max() > 1 or np.abs(reply.layer).max() > 1e100:
                raise ProtocolError("The summaries or the layer are out of range.")
            if self.step and reply.n_trials != self._counts[self.sites.index(site)]:
                raise ProtocolError("The number of trials has changed.")

    def advance(self, replies: Mapping[str, Message]) -> None:
        """Complete the exchange with every site's checked reply."""
        self.step += 1
        trained = [r for s in self.sites if isinstance(r := replies[s], m.Trained)]
        if not trained:
            return
        self._counts = np.array([reply.n_trials for reply in trained], np.int64)
        self._summaries = np.array([reply.summaries for reply in trained])
        self.layer = np.average([r.layer for r in trained], 0, self._counts)
        self.loss.append(float(np.average([r.loss for r in trained], 0, self._counts)))
        gaps = np.square(self._summaries - self._others()).sum(axis=2)
        self.mmd.append(float(gaps.mean()))

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return {
            "step": self.step,
            "layer": self.layer,
            "summaries": self._summaries,
            "counts": self._counts,
            "loss": list(self.loss),
            "mmd": list(self.mmd),
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.step, self.layer = state["step"], state["layer"]
        self._summaries, self._counts = state["summaries"], state["counts"]
        self.loss, self.mmd = list(state["loss"]), list(state["mmd"])
