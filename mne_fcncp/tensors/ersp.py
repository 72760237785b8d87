"""The measure of induced activity: the change of power from a baseline, in dB."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mne_fcncp.omitted import COMMON
from mne_fcncp.progress import warn
from mne_fcncp.tensors.alignment import Survey
from mne_fcncp.tensors.axes import resolve_axes
from mne_fcncp.tensors.baseline import (
    EDGE,
    Window,
    check_baseline,
    longest_deviation,
    require_baseline,
    resolve_baseline,
    warn_of_edges,
)
from mne_fcncp.tensors.measures import reference_rate
from mne_fcncp.tensors.recordings import Needs, Outline
from mne_fcncp.tensors.transformer import Measure, flatten

# The dB of a mean of n trials' power is too low by _LOG_BIAS / n. Between conditions,
# that is let pass up to a tenth of a small effect.
_LOG_BIAS, _TOLERATED_BIAS = 2.17, 0.05


class ERSP(Measure):
    """Event-related spectral perturbation: the change of power from baseline, in dB.

    Each trial's power in dB is averaged over trials. From that, the subject's mean over
    the baseline and all conditions is subtracted, by channel and frequency. A decrease
    is negative, and the data's unit and sampling rate do not matter.

    Parameters
    ----------
    freqs : array-like of float | None
        Increasing frequencies, in Hz. ``None`` takes 4 to 40 Hz in steps of 1 Hz, as
        far as filters, sampling rate, epochs and baseline allow, or a TFR's own.
    n_cycles : float | array-like of float | None
        Cycles in each Morlet wavelet. ``None`` takes ``freqs / 2``, between 1 and 7,
        and fewer if the epochs or their baseline are too short for that. For TFRs, it
        sets how far the baseline keeps from the stimulus and the edge.
    times : array-like of float | None
        Every time point wanted, in seconds; they may lie between samples. ``None``
        covers the window that all subjects have, without its edges.
    baseline : tuple of (float | None) | None
        Its start and stop in seconds, which need not be among ``times``. A start of
        ``None`` is the earliest time that is clear of the epochs' edge. A stop of 0 is
        the latest at which no wavelet reaches the stimulus, and one of ``None`` is the
        last of ``times``. ``baseline=None`` gives log power, in dB of the data's unit.
    sfreq : float | None
        Only for ``baseline=None``: the rate that power refers to, as in `Power`.
    missing : "common" | "mask"
        ``"common"`` keeps the channels that are good in every subject, and refuses a
        subject that lacks a condition. ``"mask"`` keeps all, with NaN for the gaps.
    verbose : bool | str | int | None
        MNE's log level. The progress bar and the chosen baseline show at ``"info"``.

    Attributes
    ----------
    baseline_ : tuple of (float | None) | None
        The baseline that is used, in seconds.
    conditions_ : list of str
        The conditions.
    sfreq_ : float | None
        The rate that log power refers to; ``None`` with a baseline.

    See Also
    --------
    ITPC : For activity whose phase is locked to the stimulus.
    Power : Power itself, without logarithm or baseline.

    Notes
    -----
    An ``AverageTFR`` has no single trials, so it gives the dB of the mean power, in
    which strong trials weigh more. One that ``apply_baseline(..., mode="logratio")``
    has corrected keeps its own baseline, and is multiplied by 10.

    Examples
    --------
    >>> from mne_fcncp import ERSP
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> simulation = simulate_epochs(1, n_subjects=2, induced=True, random_state=0)
    >>> tensor = ERSP(freqs=[6, 20]).fit_transform(simulation.sites["site_1"])
    >>> fall = tensor.sel(channel="Oz", frequency=20).sel(time=0.45, method="nearest")
    >>> bool(fall.mean() < -2)  # in dB
    True
    """

    def __init__(
        self,
        freqs: Any = None,
        *,
        n_cycles: Any = None,
        times: Any = None,
        baseline: Window | None = (None, 0),
        picks: Any = None,
        conditions: Sequence[str] | None = None,
        sfreq: float | None = None,
        missing: str = COMMON,
        n_jobs: int | None = None,
        verbose: Any = None,
        reference: str | Sequence[str] | None = None,
        delay: float | Mapping[str, float] = 0.0,
    ) -> None:
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.times = times
        self.baseline = baseline
        self.picks = picks
        self.conditions = conditions
        self.sfreq = sfreq
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.reference = reference
        self.delay = delay

    def _has_folds(self) -> bool:
        return self.baseline is not None

    def _needs(self) -> Needs:
        relative = check_baseline(self.baseline) is not None
        return replace(super()._needs(), decibels=True, relative=relative)

    def _settings(self, outlines: Sequence[Outline]) -> dict[str, Any]:
        window = check_baseline(self.baseline)
        longest = longest_deviation(window, outlines)
        axes = resolve_axes(
            self.freqs, self.n_cycles, self.times, outlines, longest, EDGE
        )
        settings = {name: axis.tolist() for name, axis in vars(axes).items()}
        if window is None:
            settings["sfreq"] = reference_rate(self.sfreq, outlines)
        elif uncorrected := [one for one in outlines if not one.corrected]:
            window = resolve_baseline(window, axes, uncorrected)
        warn_of_edges(axes, outlines)
        return settings | {"baseline": window}

    def _adopt(self, settings: dict[str, Any]) -> None:
        super()._adopt(settings)
        self.baseline_, self.sfreq_ = settings["baseline"], settings.get("sfreq")

    def _check_sample(self, survey: Survey) -> None:
        super()._check_sample(survey)
        for subject in survey:
            counts = [o.n_trials for o in subject if o.averaged and not o.corrected]
            bias = _LOG_BIAS * (1 / min(counts) - 1 / max(counts)) if counts else 0
            if bias > _TOLERATED_BIAS:
                warn(
                    f"{subject[0].subject.where}: in dB, averages of {min(counts)} and "
                    f"{max(counts)} trials differ by {bias:.2f} dB without any effect. "
                    "Give the Epochs, or correct each average by apply_baseline(..., "
                    'mode="logratio").'
                )
                return

    def _check_axes(self, survey: Survey) -> None:
        super()._check_axes(survey)
        warn_of_edges(self._axes(), flatten(survey))
        uncorrected = [one for one in flatten(survey) if not one.corrected]
        if self.baseline_ is None or not uncorrected:
            return
        if self.baseline_[0] is None or self.baseline_[1] == 0:  # none was chosen yet
            raise ValueError(
                f"{uncorrected[0].subject.where} is not corrected for a baseline, "
                "unlike the TFRs that were fitted. Correct it as they were."
            )
        require_baseline(self.baseline_, self._axes(), uncorrected)
