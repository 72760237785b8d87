"""The scikit-learn transformer behind every measure: subjects in, a tensor out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import mne
import numpy as np
import xarray as xr
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.inputs.copies import warn_of_repeats
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.inputs.filters import common_band, warn_of_filters, with_band
from mne_fcncp.inputs.notes import tell
from mne_fcncp.inputs.subjects import Subject, list_subjects
from mne_fcncp.progress import log_level
from mne_fcncp.tensors.alignment import (
    Survey,
    align_channels,
    align_conditions,
    require_channels,
    require_conditions,
    without_faulty,
)
from mne_fcncp.tensors.axes import Axes, check_axes, resolve_axes
from mne_fcncp.tensors.delay import check_delay
from mne_fcncp.tensors.estimates import Estimator
from mne_fcncp.tensors.groups import Grid
from mne_fcncp.tensors.labelled import with_info
from mne_fcncp.tensors.measurement import Measurement, measure_subjects
from mne_fcncp.tensors.recordings import (
    Needs,
    Outline,
    join_single_trials,
    outline,
)
from mne_fcncp.tensors.reference import check_reference
from mne_fcncp.tensors.workers import map_subjects, plan_workers


class Measure(TransformerMixin, TakesRecordings, auto_wrap_output_keys=None):
    """What `ITPC`, `ERSP`, `Power` and `TrialPower` have in common.

    The subjects' headers come first, so that anything unfit is refused before the
    work starts. Then each subject is read and measured once, one at a time.

    Parameters
    ----------
    freqs : array-like of float | None
        Increasing frequencies, in Hz. ``None`` takes 4 to 40 Hz in steps of 1 Hz, as
        far as filters, sampling rate and epoch length allow, or a TFR's own.
    n_cycles : float | array-like of float | None
        Cycles in each Morlet wavelet. ``None`` takes ``freqs / 2``, between 1 and 7,
        and fewer if the epochs are too short for that. TFRs are used as they are.
    times : array-like of float | None
        Every time point wanted, in seconds; they may lie between samples. ``None``
        covers the window that all subjects have, without its edges, or a TFR's own.
    picks : str | array-like | slice | None
        Channel names, types or indices. ``None`` takes the data channels.
    conditions : list of str | None
        Names in ``event_id``, or tags as in ``epochs["left"]``. ``None`` takes all,
        in alphabetical order.
    n_jobs : int | None
        Threads that share each subject's channels; ``None`` takes as many as BLAS
        would. Under a `joblib.parallel_config` backend, workers that take subjects.
    verbose : bool | str | int | None
        MNE's log level. The progress bar shows at ``"info"``.
    reference : "average" | str | list of str | None
        The EEG reference to apply to a copy of each recording: the average of its
        good EEG channels, or of the channels named. A single reference channel
        becomes flat, and is left out. ``None`` keeps each recording's own.
    delay : float | dict of str to float
        By how many seconds the stimulus follows its trigger; for several sites, a dict
        by site. It is corrected as by ``epochs.shift_time(-delay)``.

    Attributes
    ----------
    freqs_ : ndarray, shape (n_freqs,)
        Frequencies, in Hz.
    n_cycles_ : ndarray, shape (n_freqs,)
        Cycles in each wavelet.
    times_ : ndarray, shape (n_times,)
        Times, in seconds.
    ch_names_ : list of str
        The channels.
    info_ : mne.Info
        Their types and positions, without personal details.
    """

    _per_trial: ClassVar[bool] = False
    freqs: Any
    n_cycles: Any
    times: Any
    picks: Any
    missing: str
    reference: Any
    delay: Any
    n_jobs: int | None
    verbose: Any

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the axes, channels and conditions.

        Parameters
        ----------
        X : list of subjects | subject | path-like
            Each an ``Epochs``, an ``EpochsTFR``, an ``AverageTFR``, a dict of
            condition -> one of those, or the path of a file. A pattern or a BIDS
            folder stands for all the subjects in it.
        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted measure.
        """
        with log_level(self.verbose):
            subjects, survey = self._survey(X, None, self._needs(), signals=True)
            _tell_notes(survey)
            self._check_sample(survey)
            self._fit(survey)
            if self._mixes_units():
                self._fit_scalings(self._measure(subjects, survey)[0].tensor)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> xr.DataArray:
        """Fit to subjects and return their tensor.

        Parameters
        ----------
        X : list of subjects | subject
            As in :meth:`fit`.
        y : None
            Ignored.

        Returns
        -------
        tensor : xarray.DataArray
            As in :meth:`transform`.
        """
        with log_level(self.verbose):
            subjects, headers = self._survey(X, None, self._needs())
            self._fit(headers)
            measurement, survey = self._fit_measure(subjects, headers)
            self._check_sample(survey)
            return measurement.tensor

    def transform(self, X: Any) -> xr.DataArray:
        """Compute the measure on the fitted axes, channels and conditions.

        Parameters
        ----------
        X : list of subjects | subject
            As in :meth:`fit`. Sampling rate, epoch window and channel order may
            differ from those that were fitted.

        Returns
        -------
        tensor : xarray.DataArray
            Dims ``subject, condition, channel, frequency, time``; for `TrialPower`,
            ``trial, channel, frequency, time``. Frequency is in Hz and time in s.
        """
        check_is_fitted(self, "info_")
        with log_level(self.verbose):
            subjects, headers = self._survey(X, None, self._fitted_needs())
            self._check_axes(headers)
            self._check_filters(headers)
            self._require_all(headers)
            measurement, survey = self._measure(subjects, headers)
            _tell_notes(survey)
            self._require_all(survey)
            return self._scaled(measurement.tensor)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a pipeline's choice of output; a tensor stays a ``DataArray``.

        Parameters
        ----------
        transform : str | None
            Ignored.

        Returns
        -------
        self : object
            The measure.
        """
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags

    def _needs(self) -> Needs:
        if self.missing not in ("common", "mask"):
            raise ValueError(
                f'missing must be "common" or "mask", got {self.missing!r}.'
            )
        conditions = getattr(self, "conditions", None)
        if conditions is not None:
            given = conditions
            conditions = [given] if isinstance(given, str | int) else list(given)
            conditions = [str(name) for name in conditions]
            if not conditions or len(set(conditions)) < len(conditions):
                raise ValueError(
                    f"conditions must name each condition once, got {given!r}."
                )
        return Needs(
            type(self).__name__,
            conditions,
            per_trial=self._per_trial,
            reference=check_reference(self.reference),
            mask=self.missing == "mask",
            disjoint=conditions is None,
        )

    def _fitted_needs(self) -> Needs:
        delay = check_delay(self.delay)
        return replace(self._needs(), conditions=self.conditions_, delay=delay)

    def _axes(self) -> Axes:
        return Axes(self.freqs_, self.n_cycles_, self.times_)

    def _survey(
        self, X: Any, site: str | None, needs: Needs, signals: bool = False
    ) -> tuple[list[Subject], Survey]:
        """List the subjects, and outline them: by default, from their headers."""
        needs = replace(needs, delay=check_delay(self.delay))
        subjects = list_subjects(X, site)
        if self._per_trial:
            subjects = join_single_trials(subjects)
        n_workers, _ = plan_workers(self.n_jobs)
        tasks = [(subject, replace(needs, signals=signals)) for subject in subjects]
        return subjects, list(map_subjects(outline, tasks, n_workers))

    def _settings(self, outlines: Sequence[Outline]) -> dict[str, Any]:
        """Return explicit values for the parameters that all sites must share."""
        axes = resolve_axes(self.freqs, self.n_cycles, self.times, outlines)
        return {name: axis.tolist() for name, axis in vars(axes).items()}

    def _check_sample(self, survey: Survey) -> None:
        """Warn of what makes these subjects a biased sample."""
        warn_of_repeats([subject[0].identity for subject in survey])
        self._check_counts(flatten(survey))

    def _check_counts(self, outlines: Sequence[Outline]) -> None:
        """Warn if the measure is biased by these trial counts."""

    def _check_axes(self, survey: Survey) -> None:
        check_axes(self._axes(), flatten(survey))

    def _check_filters(self, survey: Survey) -> None:
        named = [(one.subject.where, one.info) for one in flatten(survey)]
        warn_of_filters(self.freqs_, named)

    def _has_folds(self) -> bool:
        return False

    def _mixes_units(self) -> bool:
        return False

    def _fit(self, survey: Survey) -> None:
        settings = self._settings(flatten(survey))
        conditions = align_conditions(survey, self._needs().conditions)
        if self.missing == "common":
            require_conditions(survey, conditions)
        self._set_channels(align_channels(survey, self.picks, self.missing), survey)
        self.conditions_ = None if self._per_trial else conditions
        self._adopt(settings)
        self._check_filters(survey)

    def _adopt(self, settings: dict[str, Any]) -> None:
        self.freqs_ = np.array(settings["freqs"])
        self.n_cycles_ = np.array(settings["n_cycles"])
        self.times_ = np.array(settings["times"])

    def _set_channels(self, info: mne.Info, survey: Survey) -> None:
        band = common_band(one.info for one in flatten(survey))
        self.info_ = with_band(info, band)  # for the report
        self.ch_names_ = list(info.ch_names)

    def _fit_measure(
        self,
        subjects: list[Subject],
        headers: Survey,
        folds: bool = False,
        erp: bool = False,
    ) -> tuple[Measurement, Survey]:
        """Measure subjects whose ``headers`` were fitted, and fit what signals show."""
        measurement, survey = self._measure(subjects, headers, folds, erp)
        _tell_notes(survey)
        info = without_faulty(survey, self.info_, self.missing)
        if info is not self.info_:
            self._set_channels(info, survey)
            measurement = measurement.rearranged(
                lambda tensor: with_info(tensor.sel(channel=info.ch_names), self.info_)
            )
        if self._mixes_units():
            self._fit_scalings(measurement.tensor)
        return replace(measurement, tensor=self._scaled(measurement.tensor)), survey

    def _fit_scalings(self, tensor: xr.DataArray) -> None:
        """Find the factors that put the channel types on one scale."""

    def _scaled(self, tensor: xr.DataArray) -> xr.DataArray:
        return tensor

    def _require_all(self, survey: Survey) -> None:
        if self.missing == "common":
            require_conditions(survey, self.conditions_ or [])
        for subject in survey:
            require_channels(subject, self.info_, self.missing, self._per_trial)

    def _measure(
        self,
        subjects: list[Subject],
        headers: Survey,
        folds: bool = False,
        erp: bool = False,
    ) -> tuple[Measurement, Survey]:
        """Run the pass. It keeps ``folds`` only if all subjects have single trials."""
        n_workers, n_threads = plan_workers(self.n_jobs)
        folds &= self._has_folds() and not any(one.averaged for one in flatten(headers))
        axes, sfreq = self._axes(), getattr(self, "sfreq_", None)
        grid = Grid.thinned(axes) if folds else None
        needs, baseline = self._fitted_needs(), getattr(self, "baseline_", None)
        estimator = Estimator(needs, axes, sfreq, n_threads, grid, baseline)
        return measure_subjects(
            subjects, headers, estimator, self.info_, n_workers, erp
        )


def flatten(survey: Survey) -> list[Outline]:
    """List the outlines of all subjects' conditions."""
    return [one for subject in survey for one in subject]


def _tell_notes(survey: Survey) -> None:
    tell((one.subject.where, note) for one, *_ in survey for note in one.notes)
