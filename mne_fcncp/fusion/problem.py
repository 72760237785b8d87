"""Responses scaled and stacked into blocks for a model, and the way back."""

from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mne_fcncp.fusion.active_set import Array, Support
from mne_fcncp.fusion.objectives import (
    Archetypes,
    DirectionalArchetypes,
    Objective,
    SparsePCA,
    unit_maps,
)
from mne_fcncp.fusion.responses import Responses
from mne_fcncp.inputs.channels import channel_groups

MODELS: dict[str, type[Objective]] = {
    "sparse_pca": SparsePCA,
    "archetypal": Archetypes,
    "directional": DirectionalArchetypes,
}
# Whether (subjects, modalities) have mixing matrices of their own.
FORMULATIONS = {
    "group": (False, False),
    "multimodal": (False, True),
    "multimodal_multisubject": (True, True),
}


class Part(NamedTuple):
    """One subject's good channels of one modality."""

    subject: int
    modality: int
    channels: Any
    scale: float  # physical units per scaled unit


class Problem:
    """What one model and formulation make of ``responses``.

    Every part is scaled to the same energy, and all of them together to one. Neither
    units nor the number of subjects then change what a loss or a penalty means.
    """

    def __init__(
        self, responses: Responses, model: str, formulation: str, window: Support
    ) -> None:
        self.responses, self.model, self.window = responses, model, window
        groups = channel_groups(responses.layout.info)
        self.modalities = list(groups)
        found = [
            (subject, modality, good)
            for subject, data in enumerate(responses.data)
            for modality, channels in enumerate(groups.values())
            if (good := channels[~np.isnan(data[channels, 0])]).size
        ]
        stacks: dict[tuple[int, int], list[Part]] = {}
        by_subject, by_modality = FORMULATIONS[formulation]
        for subject, modality, channels in found:
            norm = np.linalg.norm(responses.data[subject, channels])
            part = Part(subject, modality, channels, norm * np.sqrt(len(found)))
            key = (subject * by_subject, modality * by_modality)
            stacks.setdefault(key, []).append(part)
        self.stacks = list(stacks.values())
        self.blocks = self.scaled(responses.data)

    def scaled(self, data: Array) -> list[Array]:
        """Return the blocks of ``data``, which is laid out like the responses'."""
        return [
            np.concatenate([data[p.subject, p.channels] / p.scale for p in stack])
            for stack in self.stacks
        ]

    @cached_property
    def objective(self) -> Objective:
        """The model's loss on the blocks."""
        return MODELS[self.model](self.blocks, self.window)

    def maps(self, generator: Array, polarity: Array) -> Array:
        """Return ``X~ G`` in physical units, (n_subjects, n_channels, n_components)."""
        maps = np.full((*self.responses.data.shape[:2], generator.shape[1]), np.nan)
        for block, stack in zip(self.blocks, self.stacks, strict=True):
            generating = block[:, self.window] * polarity
            if self.model == "directional":
                generating = unit_maps(generating) * _typical_norm(block)
            ends = np.cumsum([len(part.channels) for part in stack])[:-1]
            sources = np.split(generating @ generator, ends)
            for part, source in zip(stack, sources, strict=True):
                maps[part.subject, part.channels] = source * part.scale
        return maps

    def mixing(self, generator: Array) -> tuple[Array, Array]:
        """Return the mixing matrices, and each reconstructed sample's gain.

        Shapes are (n_subjects, n_modalities, n_components, n_samples), and that less
        the components. Only the directional model has gains other than one.
        """
        n_subjects, _, n_samples = self.responses.data.shape
        shape = (n_subjects, len(self.modalities))
        n_components = generator.shape[1]
        mixing = np.full((*shape, n_components, n_samples), np.nan)
        gains = np.full((*shape, n_samples), np.nan)
        best = self.objective.mixing(generator).transpose(0, 2, 1)
        for block, stack, weights in zip(self.blocks, self.stacks, best, strict=True):
            gain = np.ones(n_samples)
            if self.model == "directional":
                total = weights.sum(axis=0)
                even = np.full_like(weights, 1 / n_components)
                weights = np.abs(np.divide(weights, total, out=even, where=total != 0))
                gain = total / _typical_norm(block)
            for part in stack:
                mixing[part.subject, part.modality] = weights
                gains[part.subject, part.modality] = gain
        return mixing, gains

    def reconstruct(self, generator: Array) -> Array:
        """Return the fitted responses, laid out like ``responses.data``."""
        maps = self.maps(generator, self.objective.polarity)
        mixing, gains = self.mixing(generator)
        fitted = np.full_like(self.responses.data, np.nan)
        for stack in self.stacks:
            for subject, modality, channels, _ in stack:
                courses = mixing[subject, modality] * gains[subject, modality]
                fitted[subject, channels] = maps[subject, channels] @ courses
        return fitted

    def explained(self, generator: Array) -> Array:
        """Return the fitted share of each part's energy, (n_subjects, n_modalities)."""
        data = self.responses.data
        residual = data - self.reconstruct(generator)
        shares = np.full((len(data), len(self.modalities)), np.nan)
        for stack in self.stacks:
            for subject, modality, channels, _ in stack:
                left, whole = residual[subject, channels], data[subject, channels]
                shares[subject, modality] = 1 - np.sum(left**2) / np.sum(whole**2)
        return shares

    def held_out_errors(self, generator: Array, held_out: Array) -> tuple[Array, Array]:
        """Return each subject's loss on ``held_out``, and the energy it is a share of.

        Maps and mixing come from this problem's responses; ``held_out`` is only scored.
        """
        losses, energies = np.zeros((2, len(held_out)))
        fitted = self.scaled(self.reconstruct(generator))
        for stack, data, model in zip(
            self.stacks, self.scaled(held_out), fitted, strict=True
        ):
            owners = np.concatenate([[p.subject] * len(p.channels) for p in stack])
            energy = np.sum(data**2, axis=1)
            if self.model == "directional":
                directions = unit_maps(model)
                model = directions * np.sum(directions * data, axis=0)
            loss = np.sum((data - model) ** 2, axis=1)
            np.add.at(losses, owners, loss - energy * (self.model == "directional"))
            np.add.at(energies, owners, energy)
        return losses, energies


def check_window(window: Any, times: Array) -> Support:
    """Return which of ``times`` lie in ``window``."""
    edges = (None, None) if window is None else window
    if np.shape(np.array(edges, dtype=object)) != (2,) or not all(
        edge is None or isinstance(edge, Real) for edge in edges
    ):
        raise ValueError(
            f"window must be a pair of times in seconds, such as (0, None), got "
            f"{window!r}."
        )
    start = -np.inf if edges[0] is None else edges[0]
    stop = np.inf if edges[1] is None else edges[1]
    slack = 1e-3 * (times[1] - times[0])
    inside = (times >= start - slack) & (times <= stop + slack)
    if not inside.any():
        raise ValueError(
            f"window={window!r} holds no sample. Give a start and a later end, in "
            f"seconds, between {times[0]:g} and {times[-1]:g}."
        )
    return inside


def _typical_norm(block: Array) -> float:
    """Return the root mean square of the maps' norms."""
    return float(np.linalg.norm(block) / np.sqrt(block.shape[1]))


def in_standard_order(generator: Array, n_conditions: int) -> Array:
    """Make each column's peak positive, and sort by latency with empty ones last."""
    n_components = generator.shape[1]
    peaks = generator[np.abs(generator).argmax(axis=0), np.arange(n_components)]
    energy = np.sum(generator.reshape(n_conditions, -1, n_components) ** 2, axis=0)
    order = np.lexsort((energy.argmax(axis=0), peaks == 0))
    return (generator * np.sign(peaks))[:, order]
