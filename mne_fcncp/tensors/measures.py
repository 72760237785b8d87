"""The measures: phase coherence, mean power and single-trial power."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from mne.io import get_channel_type_constants

from mne_fcncp.omitted import COMMON, FALSE
from mne_fcncp.progress import warn
from mne_fcncp.tensors.alignment import Survey
from mne_fcncp.tensors.labelled import SCALINGS
from mne_fcncp.tensors.recordings import Needs, Outline
from mne_fcncp.tensors.transformer import Measure, flatten

_UNEQUAL_TRIALS = 2  # ratio of counts beyond which noise floors differ by over 40%


class ITPC(Measure):
    """Inter-trial phase coherence, by subject, condition, channel, frequency and time.

    Parameters
    ----------
    debias : bool
        If true, give the pairwise phase consistency, ``(n ITPC^2 - 1) / (n - 1)``
        for ``n`` trials, clipped at 0. It lacks the ITPC's noise floor. An estimator,
        whose own default is debiased, warns if this is left out.
    missing : "common" | "mask"
        ``"common"`` keeps the channels that are good in every subject, and refuses a
        subject with fewer than two trials of a condition. ``"mask"`` keeps all, with
        NaN for the gaps.

    Attributes
    ----------
    conditions_ : list of str
        The conditions.

    See Also
    --------
    ERSP : For activity whose phase is not locked to the stimulus.
    TrialPower : For single trials.

    Examples
    --------
    >>> from mne_fcncp import ITPC
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> simulation = simulate_epochs(1, n_subjects=2, sfreq=80, random_state=0)
    >>> subjects = simulation.sites["site_1"]
    >>> measure = ITPC(freqs=[6, 10, 20], times=[0.0, 0.2, 0.4], debias=True)
    >>> tensor = measure.fit_transform(subjects)
    >>> dict(tensor.sizes)
    {'subject': 2, 'condition': 2, 'channel': 32, 'frequency': 3, 'time': 3}
    >>> course = tensor.sel(frequency=6).mean(["subject", "condition", "channel"])
    >>> course.idxmax().item()  # the simulated response's latency
    0.2
    """

    def __init__(
        self,
        freqs: Any = None,
        *,
        n_cycles: Any = None,
        times: Any = None,
        picks: Any = None,
        conditions: Sequence[str] | None = None,
        debias: bool = FALSE,
        missing: str = COMMON,
        n_jobs: int | None = None,
        verbose: Any = None,
        reference: str | Sequence[str] | None = None,
        delay: float | Mapping[str, float] = 0.0,
    ) -> None:
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.times = times
        self.picks = picks
        self.conditions = conditions
        self.debias = debias
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.reference = reference
        self.delay = delay

    def _has_folds(self) -> bool:
        return True

    def _needs(self) -> Needs:
        if self.debias not in (False, True):  # in JSON, the default becomes 0
            raise TypeError(f"debias must be True or False, got {self.debias!r}.")
        return replace(super()._needs(), phase=True, debias=bool(self.debias))

    def _check_counts(self, outlines: Sequence[Outline]) -> None:
        counted = sorted(
            (one for one in outlines if one.n_trials > 1), key=lambda one: one.n_trials
        )
        if self.debias or not counted:
            return
        few, many = counted[0], counted[-1]
        if many.n_trials > _UNEQUAL_TRIALS * few.n_trials:
            warn(
                f"{few.subject.where} has {few.n_trials} trials of {few.condition!r} "
                f"and {many.subject.name} has {many.n_trials} of {many.condition!r}. "
                "The ITPC of noise is about 0.89 / sqrt(n_trials), so this will look "
                "like an effect. Pass debias=True."
            )


def reference_rate(sfreq: Any, outlines: Sequence[Outline]) -> float | None:
    """Return the rate that power refers to: by default, the epochs' highest."""
    if sfreq is None:
        rates = [one.info["sfreq"] for one in outlines if one.freqs is None]
        return max(rates, default=None)
    if not (isinstance(sfreq, Real) and 0 < float(sfreq) < np.inf):
        raise ValueError(f"sfreq must be a rate in Hz or None, got {sfreq!r}.")
    return float(sfreq)


class _PowerMeasure(Measure):
    """Power, made comparable across sampling rates and channel types.

    Parameters
    ----------
    sfreq : float | None
        MNE's wavelet power grows with the sampling rate. Power from epochs is given
        as at this rate, in Hz. ``None`` takes the highest among the fitted subjects.
    scalings : dict of str to float | None
        The factor on each channel type's power, 1 for a type left out. ``None``
        gives every type the mean power of the first in alphabetical order.

    Attributes
    ----------
    sfreq_ : float | None
        The rate that power refers to; ``None`` if only TFRs were fitted.
    scalings_ : dict of str to float
        The factor on each channel type's power.
    """

    sfreq: float | None
    scalings: Mapping[str, float] | None

    def _settings(self, outlines: Sequence[Outline]) -> dict[str, Any]:
        settings = super()._settings(outlines)
        return settings | {"sfreq": reference_rate(self.sfreq, outlines)}

    def _fit(self, survey: Survey) -> None:
        super()._fit(survey)
        self.sfreq_ = reference_rate(self.sfreq, flatten(survey))
        given = {} if self.scalings is None else self.scalings
        if not isinstance(given, Mapping) or not all(
            kind in get_channel_type_constants()
            and isinstance(factor, Real)
            and 0 < factor < np.inf
            for kind, factor in given.items()
        ):
            raise ValueError(
                "scalings must be None or a dict of channel type -> positive factor, "
                f"such as {{'grad': 1, 'mag': 400}}; got {self.scalings!r}."
            )
        types = sorted(self.info_.get_channel_types())
        self.scalings_ = {kind: float(given.get(kind, 1)) for kind in types}

    def _mixes_units(self) -> bool:
        """Tell whether the scalings have to be found from the tensor."""
        return self.scalings is None and len(self.scalings_) > 1

    def _fit_scalings(self, tensor: xr.DataArray) -> None:
        types = np.array(self.info_.get_channel_types())
        levels = tensor.values.mean(axis=(-2, -1))
        means = [np.nanmean(levels[..., types == kind]) for kind in self.scalings_]
        for kind, mean in zip(self.scalings_, means, strict=True):
            if mean > 0 and means[0] > 0:
                self.scalings_[kind] = float(means[0] / mean)

    def _scaled(self, tensor: xr.DataArray) -> xr.DataArray:
        if set(self.scalings_.values()) != {1}:
            factors = [self.scalings_[kind] for kind in self.info_.get_channel_types()]
            tensor.values *= np.array(factors)[:, None, None]
        tensor.attrs[SCALINGS] = json.dumps(self.scalings_)
        return tensor


class Power(_PowerMeasure):
    """Mean power over trials, by subject, condition, channel, frequency and time.

    Power is in the square of the data's unit, as MNE computes it.

    Parameters
    ----------
    missing : "common" | "mask"
        ``"common"`` keeps the channels that are good in every subject, and refuses a
        subject that lacks a condition. ``"mask"`` keeps all, with NaN for the gaps.

    Attributes
    ----------
    conditions_ : list of str
        The conditions.

    See Also
    --------
    ERSP : The change of power from a baseline, for induced activity.
    TrialPower : The power of each trial.

    Examples
    --------
    >>> from mne_fcncp import Power
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> simulation = simulate_epochs(1, n_subjects=2, sfreq=80, random_state=0)
    >>> subjects = simulation.sites["site_1"]
    >>> tensor = Power(freqs=[6, 10, 20], times=[0.0, 0.2, 0.4]).fit_transform(subjects)
    >>> dict(tensor.sizes)
    {'subject': 2, 'condition': 2, 'channel': 32, 'frequency': 3, 'time': 3}
    """

    def __init__(
        self,
        freqs: Any = None,
        *,
        n_cycles: Any = None,
        times: Any = None,
        picks: Any = None,
        conditions: Sequence[str] | None = None,
        sfreq: float | None = None,
        scalings: Mapping[str, float] | None = None,
        missing: str = COMMON,
        n_jobs: int | None = None,
        verbose: Any = None,
        reference: str | Sequence[str] | None = None,
        delay: float | Mapping[str, float] = 0.0,
    ) -> None:
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.times = times
        self.picks = picks
        self.conditions = conditions
        self.sfreq = sfreq
        self.scalings = scalings
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.reference = reference
        self.delay = delay


class TrialPower(_PowerMeasure):
    """Power of every trial, by trial, channel, frequency and time.

    It takes an ``Epochs`` or ``EpochsTFR``, or a list of them whose trials are
    concatenated in order, such as scikit-learn makes when it splits ``Epochs``.

    Parameters
    ----------
    missing : "common" | "mask"
        ``"common"`` keeps the channels that are good in every subject. ``"mask"``
        keeps all, with NaN for the gaps.

    Attributes
    ----------
    conditions_ : None
        Trials are not grouped by condition.

    See Also
    --------
    Power : The mean over trials, by subject and condition.
    NCP : Turns each trial into a few loadings.

    Examples
    --------
    >>> from mne_fcncp import TrialPower
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> (epochs,) = simulate_epochs(1, n_subjects=1, random_state=0).sites["site_1"]
    >>> measure = TrialPower(freqs=[6, 10, 20], times=[0.0, 0.2, 0.4])
    >>> dict(measure.fit_transform(epochs).sizes)
    {'trial': 80, 'channel': 32, 'frequency': 3, 'time': 3}
    """

    _per_trial = True

    def __init__(
        self,
        freqs: Any = None,
        *,
        n_cycles: Any = None,
        times: Any = None,
        picks: Any = None,
        sfreq: float | None = None,
        scalings: Mapping[str, float] | None = None,
        missing: str = COMMON,
        n_jobs: int | None = None,
        verbose: Any = None,
        reference: str | Sequence[str] | None = None,
        delay: float | Mapping[str, float] = 0.0,
    ) -> None:
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.times = times
        self.picks = picks
        self.sfreq = sfreq
        self.scalings = scalings
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.reference = reference
        self.delay = delay
