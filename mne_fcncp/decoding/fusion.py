"""A classifier of the outer product of several modalities' features."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field
from scipy import fft
from scipy.linalg import toeplitz
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from torch.nn import functional

from mne_fcncp.decoding.base import Decoder
from mne_fcncp.decoding.multimodal import labelled_modality, read_modalities
from mne_fcncp.decoding.training import (
    Dropout,
    Training,
    Weights,
    dense,
    draw_layer,
    probabilities,
    train,
)
from mne_fcncp.decoding.trials import Trials, encode_labels, fit_layout, read_labels
from mne_fcncp.inputs.parameters import Count
from mne_fcncp.inputs.subjects import blame
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import log_level

_N_FILTERS = 8  # in each modality's network
_MAX_KERNEL = 33  # samples
_SHARPNESS = 4.0  # a vector of unit norm needs a gain to give confident logits

_Several = Annotated[int, Field(ge=2, description="a whole number of 2 or more")]


class _Settings(Training):
    fusion: Literal["tensor", "concatenation"]
    rank: Annotated[
        int | None, Field(ge=1, description="None, or a whole number of 1 or more")
    ]
    n_frames: Count
    n_features: Count
    n_fused: _Several
    batch_size: _Several


class TensorFusionClassifier(Decoder):
    """Classify trials by the interaction of two or three modalities.

    A convolutional network turns each modality into features. Their outer product
    is contracted with a weight tensor, normalised to unit length and classified by
    a dense layer (Sun et al. 2020). Each feature vector gets a constant 1, so the
    product also holds every modality alone and every pair.

    Parameters
    ----------
    fusion : "tensor" | "concatenation"
        ``"concatenation"`` replaces the outer product by a linear map of all the
        features: the baseline that shows whether an interaction matters.
    rank : int | None
        The CP rank of the weight tensor. ``None`` keeps the full tensor.
    n_frames : int
        The number of stretches of the trial that each network averages separately. More
        of them show when something happens, but need more trials.
    n_features : int
        The length of each modality's feature vector.
    n_fused : int
        The length of the fused vector.
    dropout : float
        The fraction of each network's pooled values that is dropped in training.

    Attributes
    ----------
    modalities_ : list of str
        The modalities' names, sorted. Their positions number the layers.
    weights_ : dict of str to ndarray
        The network's weights, by layer.
    loss_curve_ : ndarray, shape (n_steps,)
        The cross-entropy of each step's batch.

    See Also
    --------
    pair_trials : Bundles the modalities so that scikit-learn can split them.
    read_decoder : Opens a saved one.

    Examples
    --------
    >>> from mne_fcncp import decoding
    >>> trials = decoding.pair_trials(decoding.simulate_eeg_fnirs(30, random_state=0))
    >>> model = decoding.TensorFusionClassifier(rank=4, n_steps=20, random_state=0)
    >>> model.fit(trials[:20]).predict_proba(trials[20:]).shape
    (10, 2)
    """

    def __init__(
        self,
        *,
        fusion: str = "tensor",
        rank: int | None = None,
        n_frames: int = 1,
        n_features: int = 4,
        n_fused: int = 16,
        n_steps: int = 300,
        batch_size: int = 32,
        learning_rate: float = 0.02,
        weight_decay: float = 0.5,
        dropout: float = 0.25,
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.fusion = fusion
        self.rank = rank
        self.n_frames = n_frames
        self.n_features = n_features
        self.n_fused = n_fused
        self.n_steps = n_steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.dropout = dropout
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array, tags.input_tags.dict = False, True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train the networks and their fusion together.

        Parameters
        ----------
        X : dict of str to (mne.Epochs | array) | list
            Each modality's trials, shape (n_trials, n_channels, n_times), or the
            result of `pair_trials`. Good data channels are used. One modality alone
            is accepted, as a baseline.
        y : array, shape (n_trials,) | None
            The classes. ``None`` takes the names in the first epochs' ``event_id``.

        Returns
        -------
        self : TensorFusionClassifier
            The fitted classifier.
        """
        settings = _Settings.from_parameters(self.get_params())
        rng = np.random.default_rng(settings.random_state)
        by_name = read_modalities(X)
        classes, targets = encode_labels(read_labels(y, labelled_modality(by_name)))
        layouts, scalings, inputs = {}, {}, []
        for name in sorted(by_name):
            with blame(where := f"Modality {name!r}"):
                layouts[name], trials = fit_layout(by_name[name], None, where)
            mean = trials.data.mean(axis=(0, 2))[:, None]
            scalings[name] = mean, trials.data.std(axis=(0, 2))[:, None]
            inputs.append(_standardise(trials, *scalings[name]))
        start = _draw_weights(inputs, len(classes), settings, rng)
        with log_level(self.verbose):
            self.weights_, self.loss_curve_ = train(
                _network, start, inputs, targets, settings, rng
            )
        self.weights_ |= _pooled_moments(self.weights_, inputs)
        self.modalities_ = sorted(by_name)
        self.layouts_, self.scalings_ = layouts, scalings
        self.classes_, self.seed_ = classes, settings.random_state
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class.

        Parameters
        ----------
        X : dict of str to (mne.Epochs | array) | list
            Trials with the fitted modalities, channels and times.

        Returns
        -------
        probabilities : ndarray, shape (n_trials, n_classes)
            In the order of ``classes_``.
        """
        check_is_fitted(self)
        by_name = read_modalities(X)
        if sorted(by_name) != self.modalities_:
            raise ValueError(
                f"The modalities are {sorted(by_name)}, and the fitted ones "
                f"{self.modalities_}. Pass those."
            )
        inputs = []
        for name in self.modalities_:
            with blame(f"Modality {name!r}"):
                trials = self.layouts_[name].conform(by_name[name])
            inputs.append(_standardise(trials, *self.scalings_[name]))
        return probabilities(_network, self.weights_, inputs)

    def _labelled(self, X: Any) -> Trials:
        return labelled_modality(read_modalities(X))


def _standardise(trials: Trials, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return ((trials.data - mean) / spread).astype(np.float32)


def _principal_filters(
    x: np.ndarray, kernel: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return filters for the strongest spatial components and their main rhythms.

    A product of features has no gradient until both already carry some signal, and
    from random filters training often never gets there.
    """
    covariance = sum(trial.astype(float) @ trial.T for trial in x)
    components = np.linalg.eigh(covariance)[1].T[::-1]
    spatial = np.resize(components, (_N_FILTERS, x.shape[1])).astype(np.float32)
    power = np.square(np.abs(fft.rfft(spatial @ x, 2 * x.shape[2]))).mean(axis=0)
    power *= np.arange(power.shape[1])  # a rhythm is what stands out from 1/f
    lagged = [toeplitz(lags[:kernel]) for lags in fft.irfft(power)]
    temporal = np.linalg.eigh(lagged)[1][:, None, :, -1]
    # With few channels components repeat, and their copies must be able to part.
    temporal = temporal + 0.1 * rng.standard_normal(temporal.shape) / np.sqrt(kernel)
    return spatial, temporal.astype(np.float32)


def _draw_weights(
    inputs: Sequence[np.ndarray],
    n_classes: int,
    settings: _Settings,
    rng: np.random.Generator,
) -> Weights:
    n_features, n_fused, rank = settings.n_features, settings.n_fused, settings.rank
    weights: Weights = {}
    for index, x in enumerate(inputs):
        n_times = x.shape[2]
        kernel = min(_MAX_KERNEL, n_times // 8 + 1)
        n_frames = min(settings.n_frames, (n_times - kernel + 1) // 2)
        n_pooled = 2 * _N_FILTERS * n_frames
        spatial, temporal = _principal_filters(x, kernel, rng)
        weights[f"spatial {index}"], weights[f"temporal {index}"] = spatial, temporal
        weights |= draw_layer(f"features {index}", (n_features, n_pooled), rng)
    if settings.fusion == "concatenation":
        weights |= draw_layer("linear", (n_fused, len(inputs) * n_features), rng)
    elif rank is None:
        shape = (n_fused, *[n_features + 1] * len(inputs))
        require_memory(
            32 * math.prod(shape),
            f"The weight tensor of shape {shape}",
            "Set a rank, or lower n_features.",
        )
        weights["tensor"] = draw_layer("tensor", shape, rng)["tensor"]
    else:
        weights["factor"] = draw_layer("factor", (n_fused, rank), rng)["factor"]
        for index in range(len(inputs)):
            name = f"factor {index}"
            weights[name] = draw_layer(name, (rank, n_features + 1), rng)[name]
            weights[name][:, -1] = 1.0  # so no modality starts by silencing the rest
    return weights | draw_layer("output", (n_classes, n_fused), rng)


def _pool(weights: Mapping[str, Tensor], index: int, x: Tensor) -> Tensor:
    """Filter in space and time, and pool both the level and the power.

    The level suits a slow haemodynamic response and the power an oscillation, so
    one design serves every modality.
    """
    x = weights[f"spatial {index}"] @ x
    x = functional.conv1d(x, weights[f"temporal {index}"], groups=x.shape[1])
    n_frames = weights[f"features {index}"].shape[1] // (2 * x.shape[1])
    length = x.shape[2] // n_frames
    frames = x[..., -length * n_frames :].unflatten(2, (n_frames, length))
    level = frames.mean(dim=3)
    power = (frames - level[..., None]).square().mean(dim=3)
    return torch.cat([level, (power + 1e-4).log()], dim=1).flatten(1)


def _features(
    weights: Mapping[str, Tensor], index: int, x: Tensor, dropout: Dropout
) -> Tensor:
    """Return a modality's features, normalised by the batch until training is over."""
    mean, variance = weights.get(f"mean {index}"), weights.get(f"variance {index}")
    pooled = functional.batch_norm(
        _pool(weights, index, x), mean, variance, training=mean is None
    )
    return dense(weights, f"features {index}", dropout(pooled)).tanh()


def _pooled_moments(weights: Weights, inputs: Sequence[np.ndarray]) -> Weights:
    """Return the training set's normalisation, so that no prediction needs a batch."""
    fixed, moments = {name: torch.tensor(w) for name, w in weights.items()}, {}
    for index, x in enumerate(inputs):
        batches = torch.from_numpy(x).split(256)
        pooled = np.concatenate([_pool(fixed, index, part) for part in batches])
        moments[f"mean {index}"] = pooled.mean(axis=0)
        moments[f"variance {index}"] = pooled.var(axis=0)
    return moments


def fuse(weights: Mapping[str, Tensor], features: Sequence[Tensor]) -> Tensor:
    """Return the fused vectors, shape (n_trials, n_fused) (equations 1 and 2)."""
    if "linear" in weights:
        return dense(weights, "linear", torch.cat(list(features), dim=1))
    padded = [functional.pad(z, (0, 1), value=1.0) for z in features]
    if "tensor" in weights:
        product = reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), padded)
        return product @ weights["tensor"].flatten(1).T
    # With the weights in CP form, the outer product is never built.
    parts = [z @ weights[f"factor {index}"].T for index, z in enumerate(padded)]
    return reduce(torch.mul, parts) @ weights["factor"].T


def _network(
    weights: Mapping[str, Tensor], inputs: Sequence[Tensor], dropout: Dropout
) -> Tensor:
    features = [_features(weights, i, x, dropout) for i, x in enumerate(inputs)]
    fused = functional.normalize(fuse(weights, features), dim=1)
    return dense(weights, "output", _SHARPNESS * fused)
