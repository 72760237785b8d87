"""A convolutional network on trial x frequency x time x channel tensors."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

import mne
import numpy as np
from pydantic import Field
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from torch.nn import functional

from mne_fcncp.decoding.base import Decoder
from mne_fcncp.decoding.training import (
    Dropout,
    Training,
    Weights,
    dense,
    draw_layer,
    probabilities,
    train,
)
from mne_fcncp.decoding.trials import (
    Trials,
    encode_labels,
    fit_layout,
    read_labels,
    read_trials,
)
from mne_fcncp.inputs.parameters import Count
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import log_level
from mne_fcncp.tensors import TrialPower
from mne_fcncp.tensors.wavelets import morlet_transform

_STAGES = ("first convolution", "second convolution")
_BLOCK = 2**22  # complex coefficients held at once
_FLOOR = 1e-4  # of a channel's mean power; it keeps a silent trial's logarithm finite


class _Settings(Training):
    sfreq: Annotated[float | None, Field(gt=0, description="None, or a rate in Hz")]
    n_frames: Count
    n_filters: Count
    n_hidden: Count


class TensorCNNClassifier(Decoder):
    """Classify trials by a convolutional network on their Morlet power.

    Log power forms a trial x frequency x time x channel tensor. It is normalised,
    and passes through two stages of 3 x 3 convolution and 2 x 2 pooling over
    frequency and time, then two dense layers (Zhang et al. 2019).

    Parameters
    ----------
    freqs : array, shape (n_freqs,) | None
        Frequencies in Hz. ``None`` chooses them as `~mne_fcncp.TrialPower` does.
    n_cycles : float | array, shape (n_freqs,) | None
        Cycles in each wavelet. ``None`` chooses them as `~mne_fcncp.TrialPower` does.
    n_frames : int
        The number of stretches of time within which power is averaged, at most.
    sfreq : float | None
        The sampling rate of arrays, in Hz. ``Epochs`` bring their own.
    n_filters : int
        Filters in each convolution.
    n_hidden : int
        Units in the first dense layer.
    dropout : float
        The fraction of the dense layers' inputs that is dropped in training.

    Attributes
    ----------
    freqs_ : ndarray, shape (n_freqs,)
        The frequencies, in Hz.
    times_ : ndarray, shape (n_frames,)
        The centre of each frame, in seconds.
    weights_ : dict of str to ndarray
        The network's weights, by layer.
    loss_curve_ : ndarray, shape (n_steps,)
        The cross-entropy of each step's batch.

    See Also
    --------
    EMDAugmentedClassifier : Adds artificial training trials.
    read_decoder : Opens a saved one.

    Examples
    --------
    >>> from mne_fcncp.decoding import TensorCNNClassifier, simulate_imagery
    >>> epochs = simulate_imagery(1, 40, effect=0.9, random_state=0)["site_1"]
    >>> model = TensorCNNClassifier(range(8, 31, 4), n_steps=20, random_state=0)
    >>> model.fit(epochs[:30]).classes_.tolist()  # the names in event_id
    ['left', 'right']
    >>> model.predict_proba(epochs[30:]).shape
    (10, 2)
    """

    def __init__(
        self,
        freqs: Any = None,
        *,
        n_cycles: Any = None,
        n_frames: int = 8,
        sfreq: float | None = None,
        picks: Any = None,
        n_filters: int = 32,
        n_hidden: int = 32,
        n_steps: int = 150,
        batch_size: int = 32,
        learning_rate: float = 0.003,
        weight_decay: float = 1.0,
        dropout: float = 0.5,
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.n_frames = n_frames
        self.sfreq = sfreq
        self.picks = picks
        self.n_filters = n_filters
        self.n_hidden = n_hidden
        self.n_steps = n_steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.dropout = dropout
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the network.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
            The training trials.
        y : array, shape (n_trials,) | None
            Their classes. ``None`` takes the names in the epochs' ``event_id``.

        Returns
        -------
        self : TensorCNNClassifier
            The fitted classifier.
        """
        settings = _Settings.from_parameters(self.get_params())
        rng = np.random.default_rng(settings.random_state)
        layout, trials = fit_layout(read_trials(X), self.picks)
        classes, targets = encode_labels(read_labels(y, trials))
        with log_level(self.verbose):
            wavelets = self._choose_wavelets(trials, settings)
            power = _frame_power(trials.data, **wavelets)
            scaling = _fit_scaling(power)
            start = _draw_weights(power.shape[1:], len(classes), settings, rng)
            inputs = [_normalise(power, **scaling)]
            self.weights_, self.loss_curve_ = train(
                _network, start, inputs, targets, settings, rng
            )
        self.layout_, self.wavelets_, self.scaling_ = layout, wavelets, scaling
        self.freqs_ = wavelets["freqs"]
        self.times_ = wavelets["times"].mean(axis=1) + trials.tmin
        self.classes_, self.seed_ = classes, settings.random_state
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
            Trials with the fitted channels and times.

        Returns
        -------
        probabilities : ndarray, shape (n_trials, n_classes)
            In the order of ``classes_``.
        """
        check_is_fitted(self)
        power = _frame_power(self.layout_.conform(X).data, **self.wavelets_)
        inputs = [_normalise(power, **self.scaling_)]
        return probabilities(_network, self.weights_, inputs)

    def _choose_wavelets(self, trials: Trials, settings: _Settings) -> dict[str, Any]:
        """Return the wavelets, with ``times`` of shape (n_frames, n_per_frame)."""
        info = trials.info
        if info is None:
            if settings.sfreq is None:
                raise ValueError(
                    "Arrays carry no sampling rate. Set sfreq, or pass Epochs."
                )
            info = mne.create_info(trials.data.shape[1], settings.sfreq, "eeg")
        elif settings.sfreq and not math.isclose(settings.sfreq, info["sfreq"]):
            raise ValueError(
                f"sfreq is {settings.sfreq:g} Hz, and the epochs are sampled at "
                f"{info['sfreq']:g} Hz. Leave sfreq as None for Epochs."
            )
        # The axes depend on no more than one channel's description.
        probe = replace(trials, info=info).pick([0]).to_epochs()
        measure = TrialPower(self.freqs, n_cycles=self.n_cycles, picks="all")
        with warnings.catch_warnings():  # a window to decode need not have a stimulus
            warnings.filterwarnings("ignore", ".*miss any earlier response")
            measure.fit(probe)
        first, last = measure.times_[[0, -1]] - probe.tmin
        n_frames = min(settings.n_frames, len(measure.times_))
        n_per_frame = math.ceil(len(measure.times_) / n_frames)
        times = np.linspace(first, last, n_frames * n_per_frame)
        samples = np.round(times * info["sfreq"]).reshape(n_frames, n_per_frame)
        return {
            "sfreq": info["sfreq"],
            "freqs": measure.freqs_,
            "n_cycles": measure.n_cycles_,
            "times": samples / info["sfreq"],
        }


def _frame_power(
    data: np.ndarray,
    sfreq: float,
    freqs: np.ndarray,
    n_cycles: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Return mean power, shape (n_trials, n_channels, n_freqs, n_frames)."""
    shape = (*data.shape[:2], len(freqs), len(times))
    require_memory(
        24 * math.prod(shape),
        f"The power tensor of shape {shape}",
        "Use fewer frequencies, frames or channels.",
    )
    power = np.empty(shape)
    step = max(1, _BLOCK // (data.shape[1] * len(freqs) * times.size))
    for first in range(0, len(data), step):
        block = data[first : first + step]
        block = block - block.mean(axis=2, keepdims=True)  # an offset rings at the ends
        waves = morlet_transform(block, sfreq, freqs, n_cycles, times.ravel())
        parts = waves.view(float).reshape(len(block), *shape[1:], -1)
        power[first : first + step] = np.einsum("...i,...i->...", parts, parts)
    return power / times.shape[1]


def _fit_scaling(power: np.ndarray) -> dict[str, np.ndarray]:
    floor = _FLOOR * power.mean(axis=(0, 3), keepdims=True)
    logs = np.log(power + floor)
    mean = logs.mean(axis=(0, 3), keepdims=True)
    return {"floor": floor, "mean": mean, "spread": (logs - mean).std() or 1.0}


def _normalise(
    power: np.ndarray, floor: np.ndarray, mean: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    return ((np.log(power + floor) - mean) / spread).astype(np.float32)


def _draw_weights(
    shape: Sequence[int], n_classes: int, settings: _Settings, rng: np.random.Generator
) -> Weights:
    n_channels, n_freqs, n_frames = shape
    n_filters, n_hidden = settings.n_filters, settings.n_hidden
    n_pooled = n_filters * math.ceil(n_freqs / 4) * math.ceil(n_frames / 4)
    return {
        **draw_layer(_STAGES[0], (n_filters, n_channels, 3, 3), rng),
        **draw_layer(_STAGES[1], (n_filters, n_filters, 3, 3), rng),
        **draw_layer("hidden", (n_hidden, n_pooled), rng),
        **draw_layer("output", (n_classes, n_hidden), rng),
    }


def _network(
    weights: Mapping[str, Tensor], inputs: Sequence[Tensor], dropout: Dropout
) -> Tensor:
    (x,) = inputs
    for stage in _STAGES:
        x = functional.conv2d(x, weights[stage], weights[f"{stage} bias"], padding=1)
        x = functional.avg_pool2d(x.relu(), 2, ceil_mode=True)
    x = dense(weights, "hidden", dropout(x.flatten(1))).relu()
    return dense(weights, "output", dropout(x))
