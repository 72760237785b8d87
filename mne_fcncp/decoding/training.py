"""Training and evaluation of small networks, written as functions of their weights.

Weights are NumPy arrays and all chance comes from a NumPy generator, so a network is
saved like any other attribute and torch's global generator is never touched.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional

from mne_fcncp.inputs.parameters import Checked, Count, NonNegative, Positive, Seed
from mne_fcncp.progress import progress_bar

Weights = dict[str, np.ndarray]
Dropout = Callable[[Tensor], Tensor]
# From weights, one batch of each input and a dropout function, to logits.
Network = Callable[[Mapping[str, Tensor], Sequence[Tensor], Dropout], Tensor]

_PREDICTION_BATCH = 256


class Training(Checked):
    """The settings of `train`."""

    n_steps: Count
    batch_size: Count
    learning_rate: Positive
    weight_decay: NonNegative
    dropout: Annotated[
        float, Field(ge=0, lt=1, description="a number from 0 to below 1")
    ]
    random_state: Seed


def draw_layer(name: str, shape: Sequence[int], rng: np.random.Generator) -> Weights:
    """Return a layer, shape (n_outputs, ...), that keeps its input's variance."""
    weight = rng.standard_normal(shape) / np.sqrt(np.prod(shape[1:]))
    return {
        name: weight.astype(np.float32),
        f"{name} bias": np.zeros(shape[0], np.float32),
    }


def dense(weights: Mapping[str, Tensor], name: str, x: Tensor) -> Tensor:
    """Apply the dense layer ``name``."""
    return functional.linear(x, weights[name], weights[f"{name} bias"])


@torch.inference_mode(False)
@torch.enable_grad()
def train(
    network: Network,
    start: Weights,
    inputs: Sequence[np.ndarray],
    targets: np.ndarray,
    settings: Training,
    rng: np.random.Generator,
) -> tuple[Weights, np.ndarray]:
    """Minimise the cross-entropy by AdamW, and return the weights and the losses."""
    weights = {name: torch.tensor(w, requires_grad=True) for name, w in start.items()}
    optimiser = torch.optim.AdamW(
        weights.values(), weight_decay=settings.weight_decay, fused=True
    )

    def dropout(x: Tensor) -> Tensor:
        kept = rng.random(x.shape) >= settings.dropout
        return x * torch.from_numpy(kept) / (1 - settings.dropout)

    losses = np.empty(settings.n_steps)
    batch_size = min(settings.batch_size, len(targets))
    with progress_bar("Training", "step", settings.n_steps) as bar:
        for step in range(settings.n_steps):
            rows = rng.choice(len(targets), batch_size, replace=False)
            logits = network(weights, [_tensor(x[rows]) for x in inputs], dropout)
            loss = functional.cross_entropy(logits, torch.from_numpy(targets[rows]))
            optimiser.zero_grad()
            loss.backward()
            # A rate that falls to zero settles the weights without a validation set.
            remaining = 1 - step / settings.n_steps
            optimiser.param_groups[0]["lr"] = settings.learning_rate * remaining
            optimiser.step()
            losses[step] = loss.item()
            bar.update()
    trained = {name: weight.detach().numpy() for name, weight in weights.items()}
    if not all(np.isfinite(weight).all() for weight in trained.values()):
        raise ValueError(
            f"Training diverged with learning_rate={settings.learning_rate:g} and "
            f"weight_decay={settings.weight_decay:g}. Lower them."
        )
    return trained, losses


@torch.no_grad()
def probabilities(
    network: Network, weights: Weights, inputs: Sequence[np.ndarray]
) -> np.ndarray:
    """Return each trial's class probabilities, shape (n_trials, n_classes)."""
    fixed = {name: _tensor(weight) for name, weight in weights.items()}
    logits = []
    for first in range(0, len(inputs[0]), _PREDICTION_BATCH):
        batch = [_tensor(x[first : first + _PREDICTION_BATCH]) for x in inputs]
        logits.append(network(fixed, batch, lambda x: x))
    return torch.cat(logits).double().softmax(dim=1).numpy()


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32, order="C"))
