"""From a site's trials to covariance matrices that are centred on the identity."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import signal

from mne_fcncp.decoding.transfer.regions import sensor_directions, starting_maps
from mne_fcncp.decoding.transfer.settings import MIN_TRIALS, TransferSettings
from mne_fcncp.decoding.trials import Layout, Trials, fit_layout, read_trials
from mne_fcncp.inputs.filters import warn_of_filters
from mne_fcncp.packing import register
from mne_fcncp.tensors.recordings import is_constant


@register
@dataclass(frozen=True, eq=False)
class Preparation:
    """What a site does to trials before its network sees them.

    ``scales`` put channel types on one scale, and ``whitener`` takes the site's mean
    covariance to the identity.
    """

    layout: Layout
    band: list[float] | None
    window: list[float] | None
    scales: np.ndarray
    whitener: np.ndarray

    @classmethod
    def fit(
        cls,
        layout: Layout,
        trials: Trials,
        shares: np.ndarray,
        settings: TransferSettings,
    ) -> tuple[Self, np.ndarray]:
        """Return the preparation, and the matrices of the training trials."""
        from pyriemann.preprocessing import Whitening  # pyriemann loads pyplot

        data = _select(trials, settings.band, settings.window)
        variances = data.var(axis=2).mean(axis=0)
        kinds = np.zeros(len(variances))
        if trials.info:
            kinds = np.array(trials.info.get_channel_types())
        scales = np.sqrt([variances[kinds == kind].mean() for kind in kinds])
        matrices = _covariances(data, scales)
        whitener = Whitening("logeuclid").fit(matrices, sample_weight=shares).filters_
        fitted = cls(layout, settings.band, settings.window, scales, whitener)
        return fitted, whitener @ matrices @ whitener

    def matrices(self, X: Any) -> np.ndarray:
        """Return the matrices of new trials."""
        trials = read_trials(X)
        # Any length will do, unless an array has to borrow the fitted time axis.
        borrows = trials.info is None and bool(self.band or self.window)
        trials = self.layout.conform(trials, same_times=borrows)
        data = _select(trials, self.band, self.window)
        return self.whitener @ _covariances(data, self.scales) @ self.whitener


@dataclass(frozen=True, eq=False)
class SiteData:
    """A site's training set: matrices, their class numbers, and where layers start."""

    preparation: Preparation
    matrices: np.ndarray
    targets: np.ndarray
    starts: list[np.ndarray]
    located: bool


def prepare_site(
    trials: Trials,
    labels: np.ndarray,
    classes: np.ndarray,
    settings: TransferSettings,
    picks: Any,
    where: str | None,
) -> SiteData:
    """Check a site's trials, all of which belong to ``classes``, and prepare them."""
    members = labels[:, None] == classes
    counts = dict(zip(classes.tolist(), members.sum(axis=0).tolist(), strict=True))
    if min(counts.values()) < MIN_TRIALS:
        raise ValueError(
            f"The trials of each class number {counts}, and at least {MIN_TRIALS} "
            "are needed. Add trials, and name the classes alike at all sites."
        )
    layout, trials = fit_layout(trials, picks, where)
    n_channels = len(layout.channels)
    if n_channels < settings.dims[-1]:
        raise ValueError(
            f"There are {n_channels} usable channels, fewer than the common space's "
            f"{settings.dims[-1]} dimensions. End dims at {n_channels} or less."
        )
    if settings.band and trials.info:
        warn_of_filters(settings.band, [(where or "Epochs", trials.info)], "band")
    targets = members.argmax(axis=1)
    preparation, matrices = Preparation.fit(layout, trials, shares(targets), settings)
    directions = sensor_directions(layout.info)
    starts = starting_maps(n_channels, directions, settings.dims)
    return SiteData(preparation, matrices, targets, starts, directions is not None)


def shares(targets: np.ndarray) -> np.ndarray:
    """Return weights that sum to 1, and count every class alike."""
    counts = np.bincount(targets)
    return 1 / (len(counts) * counts[targets])


def _select(
    trials: Trials, band: list[float] | None, window: list[float] | None
) -> np.ndarray:
    """Return the signals, filtered to ``band`` and then cut to ``window``."""
    data, kept = trials.data, slice(None)
    if band or window:
        if trials.info is None:
            raise ValueError(
                "band and window need Epochs, since arrays carry no sampling rate. "
                "Pass Epochs, or filter and crop the array first."
            )
        sfreq = trials.info["sfreq"]
    if window:
        first, last = (round((time - trials.tmin) * sfreq) for time in window)
        if first < 0 or last > data.shape[2] or last - first < 3:
            raise ValueError(
                f"window is {window[0]:g} to {window[1]:g} s, and the epochs run from "
                f"{trials.tmin:g} to {trials.tmin + (data.shape[2] - 1) / sfreq:g} s. "
                "Choose a window within them, of 4 samples or more."
            )
        kept = slice(first, last + 1)
    if (flat := np.flatnonzero(is_constant(data[..., kept]).all(axis=1))).size:
        raise ValueError(f"Trial {flat[0]} is constant in every channel. Drop it.")
    if band:
        if band[1] >= sfreq / 2:
            raise ValueError(
                f"band ends at {band[1]:g} Hz, and the epochs are sampled at "
                f"{sfreq:g} Hz. End it below {sfreq / 2:g} Hz."
            )
        design = signal.butter(4, band, "bandpass", fs=sfreq, output="sos")
        padding = min(data.shape[2] - 1, round(3 * sfreq / band[0]))
        data = signal.sosfiltfilt(design, data, padlen=padding)
    return data[..., kept]


def _covariances(data: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return OAS estimates, whose shrinkage gives them full rank."""
    from pyriemann.estimation import Covariances

    return Covariances("oas").transform(data / scales[:, None])
