"""A site of transfer learning: its own maps, and a copy of the shared layer."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from mne_fcncp.decoding.transfer import messages as m
from mne_fcncp.decoding.transfer.covariances import shares
from mne_fcncp.decoding.transfer.manifold import (
    along_manifold,
    orthonormalise,
    tangent_vectors,
)
from mne_fcncp.decoding.transfer.network import (
    Network,
    draw_frequencies,
    kernel_features,
)
from mne_fcncp.decoding.transfer.settings import N_KERNEL_FEATURES, TransferSettings
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State

_MOMENTUM = 0.9
# Features of unit mean square and a bias bound the cross-entropy's curvature by 1/2,
# so this step on the shared layer is stable for any data.
_LAYER_STEP = 2.0


class _Pass(NamedTuple):
    """The training trials, on their way through the network."""

    centre: Tensor
    spread: Tensor
    summaries: Tensor
    loss: Tensor


class TransferSite:
    """Train on one site's matrices, which are whitened and labelled 0, 1, ...

    The objective is the cross-entropy, plus ``mmd_weight`` times the classes' mean
    squared MMD from the other sites, plus Gaussian priors on the maps (centred on
    ``starts``) and on the shared layer.
    """

    def __init__(
        self,
        matrices: np.ndarray,
        targets: np.ndarray,
        starts: list[np.ndarray],
        settings: TransferSettings,
    ) -> None:
        self._matrices, self._targets = np.array(matrices), np.array(targets)
        self._starts, self._settings = starts, settings
        members = targets == np.arange(targets.max() + 1)[:, None]
        self._class_means = members / members.sum(axis=1, keepdims=True)
        self._shares = shares(targets)
        self._frequencies = draw_frequencies(settings.n_features, settings.random_state)
        self._step = 0
        self._layer = np.zeros((len(members), settings.n_features + 1))
        self._maps = list(starts)
        self._velocities = [np.zeros_like(w) for w in (self._layer, *starts)]

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        # The site counts rounds itself: a coordinator gets no more than was agreed.
        last = self._settings.n_rounds + 1
        due = {0: m.Summarise, last: m.Adopt}.get(self._step, m.Train)
        if self._step > last or not isinstance(request, due):
            raise ProtocolError(
                f"{type(request).__name__} is not due in round {self._step} of {last}."
            )
        if isinstance(request, m.Train | m.Adopt):
            self._check(request)
            self._layer = request.layer
        if isinstance(request, m.Train):
            for _ in range(self._settings.local_steps):
                self._descend(request.others, request.n_trials)
        self._step += 1
        return m.Adopted() if isinstance(request, m.Adopt) else self._report()

    def _check(self, request: m.Train | m.Adopt) -> None:
        check_shapes({"layer": request.layer}, {"layer": self._layer.shape})
        if isinstance(request, m.Train):
            shape = (len(self._layer), N_KERNEL_FEATURES)
            check_shapes({"others": request.others}, {"others": shape})

    def _forward(self, layer: Tensor, maps: list[Tensor]) -> _Pass:
        weights = torch.from_numpy(self._shares)
        vectors = tangent_vectors(torch.from_numpy(self._matrices), maps)
        centre = weights @ vectors
        spread = (weights @ (vectors - centre).square().sum(dim=1) + 1e-12).sqrt()
        features = (vectors - centre) / spread
        logits = functional.linear(features, layer[:, :-1], layer[:, -1])
        targets = torch.from_numpy(self._targets)
        loss = weights @ functional.cross_entropy(logits, targets, reduction="none")
        kernel = kernel_features(features, torch.from_numpy(self._frequencies))
        return _Pass(centre, spread, torch.from_numpy(self._class_means) @ kernel, loss)

    def _current(self) -> _Pass:
        maps = [torch.tensor(layer) for layer in self._maps]
        return self._forward(torch.tensor(self._layer), maps)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _gradients(self, others: np.ndarray) -> list[np.ndarray]:
        layer, *maps = weights = [
            torch.tensor(w, requires_grad=True) for w in (self._layer, *self._maps)
        ]
        passed = self._forward(layer, maps)
        mmd = (passed.summaries - torch.tensor(others)).square().sum(dim=1).mean()
        objective = passed.loss + self._settings.mmd_weight * mmd
        return [part.numpy() for part in torch.autograd.grad(objective, weights)]

    def _descend(self, others: np.ndarray, n_all_trials: int) -> None:
        """Take a gradient step with momentum; the priors act as proximal steps."""
        settings = self._settings
        of_layer, *of_maps = self._gradients(others)
        gradients = [of_layer, *map(along_manifold, self._maps, of_maps)]
        self._velocities = [
            _MOMENTUM * velocity + gradient
            for velocity, gradient in zip(self._velocities, gradients, strict=True)
        ]
        decay = _LAYER_STEP / (1 - _MOMENTUM) * settings.alpha / n_all_trials
        self._layer = (self._layer - _LAYER_STEP * self._velocities[0]) / (1 + decay)
        rate = settings.learning_rate
        pull = rate / (1 - _MOMENTUM) * settings.stiffness / len(self._targets)
        self._maps = [
            orthonormalise(layer - rate * velocity + pull * start)
            for layer, velocity, start in zip(
                self._maps, self._velocities[1:], self._starts, strict=True
            )
        ]

    def _report(self) -> m.Trained:
        passed = self._current()
        return m.Trained(
            layer=self._layer,
            summaries=passed.summaries.numpy(),
            n_trials=len(self._targets),
            loss=passed.loss.item(),
        )

    def network(self) -> Network:
        """Return the network as it stands."""
        passed = self._current()
        centre, spread = passed.centre.numpy(), passed.spread.item()
        return Network(list(self._maps), centre, spread, self._layer)

    def arguments(self) -> State:
        """Return what `build_site` needs to make this site again."""
        return {
            "data": [self._matrices, self._targets, self._starts],
            "settings": self._settings.model_dump(),
        }

    def get_state(self) -> State:
        """Return all that is needed to go on, except the site's data."""
        return {
            "step": self._step,
            "layer": self._layer,
            "maps": self._maps,
            "velocities": self._velocities,
        }

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self._step, self._layer = state["step"], state["layer"]
        self._maps, self._velocities = state["maps"], state["velocities"]


def build_site(name: str, arguments: State) -> TransferSite:
    """Make a site in the process that stands in for it during a rehearsal."""
    matrices, targets, starts = arguments["data"]
    settings = TransferSettings(**arguments["settings"])
    return TransferSite(matrices, targets, starts, settings)
