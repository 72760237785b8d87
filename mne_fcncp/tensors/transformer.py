"""The scikit-learn transformer behind every measure: subjects in, a tensor out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import mne
import numpy as np
import xarray as xr
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.inputs.copies import warn_of_repeats
from mne_fcncp.inputs.electrodes import find_electrodes
from mne_fcncp.inputs.filters import common_band, warn_of_filters, with_band
from mne_fcncp.inputs.notes import tell
from mne_fcncp.inputs.subjects import Subject, blame, list_subjects, site_prefix
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import log_level
from mne_fcncp.tensors.alignment import (
    Survey,
    align_channels,
    align_conditions,
    require_conditions,
    usable_channels,
)
from mne_fcncp.tensors.axes import Axes, check_axes, resolve_axes
from mne_fcncp.tensors.estimates import Estimator
from mne_fcncp.tensors.labelled import label_tensor
from mne_fcncp.tensors.recordings import (
    Needs,
    Outline,
    join_single_trials,
    load,
    outline,
)
from mne_fcncp.tensors.reference import check_reference
from mne_fcncp.tensors.workers import map_subjects, plan_workers


class Measure(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """What `ITPC`, `Power` and `TrialPower` have in common.

    Subjects are read twice, one at a time: first for an outline, so that anything
    unfit is refused before the work starts, then for the measure itself.
    """

    _per_trial: ClassVar[bool] = False
    freqs: Any
    n_cycles: Any
    times: Any
    picks: Any
    missing: str
    reference: Any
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
            subjects, survey = self._survey(X, None, self._needs())
            self._check_sample(survey)
            self._fit(survey)
            if self._mixes_units():
                self._fit_tensor(subjects, survey)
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
            subjects, survey = self._survey(X, None, self._needs())
            self._check_sample(survey)
            self._fit(survey)
            return self._fit_tensor(subjects, survey)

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
            subjects, survey = self._survey(X, None, self._fitted_needs())
            check_axes(self._axes(), flatten(survey))
            self._check_filters(survey)
            return self._scaled(self._tensor(subjects, survey))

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
        tags.input_tags.two_d_array = False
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
        return replace(self._needs(), conditions=self.conditions_)

    def _axes(self) -> Axes:
        return Axes(self.freqs_, self.n_cycles_, self.times_)

    def _survey(
        self, X: Any, site: str | None, needs: Needs
    ) -> tuple[list[Subject], Survey]:
        subjects = list_subjects(X, site)
        if self._per_trial:
            subjects = join_single_trials(subjects)
        n_workers, _ = plan_workers(self.n_jobs)
        tasks = [(subject, needs) for subject in subjects]
        survey = list(map_subjects(outline, tasks, n_workers))
        tell((one.subject.where, note) for one, *_ in survey for note in one.notes)
        return subjects, survey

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

    def _check_filters(self, survey: Survey) -> None:
        named = [(one.subject.where, one.info) for one in flatten(survey)]
        warn_of_filters(self.freqs_, named)

    def _mixes_units(self) -> bool:
        return False

    def _fit(self, survey: Survey) -> None:
        settings = self._settings(flatten(survey))
        conditions = align_conditions(survey, self._needs().conditions)
        if self.missing == "common":
            require_conditions(survey, conditions)
        self.info_ = align_channels(survey, self.picks, self.missing)
        band = common_band(one.info for one in flatten(survey))
        self.info_ = with_band(self.info_, band)  # for the report
        self.ch_names_ = list(self.info_.ch_names)
        self.conditions_ = None if self._per_trial else conditions
        self.freqs_ = np.array(settings["freqs"])
        self.n_cycles_ = np.array(settings["n_cycles"])
        self.times_ = np.array(settings["times"])
        self._check_filters(survey)

    def _fit_tensor(self, subjects: list[Subject], survey: Survey) -> xr.DataArray:
        return self._tensor(subjects, survey)

    def _scaled(self, tensor: xr.DataArray) -> xr.DataArray:
        return tensor

    def _tensor(self, subjects: list[Subject], survey: Survey) -> xr.DataArray:
        needs, conditions = self._fitted_needs(), self.conditions_ or []
        if self.missing == "common":
            require_conditions(survey, conditions)
        usable = [
            usable_channels(one, self.info_, self.missing, self._per_trial)
            for one in survey
        ]
        counts = [{one.condition: one.n_trials for one in each} for each in survey]
        axes: dict[str, Any]
        if self._per_trial:
            axes = {"trial": range(sum(one.n_trials for one in flatten(survey)))}
            n_trials = None
        else:
            axes = {"subject": [s.label for s in subjects], "condition": conditions}
            n_trials = np.array([[n.get(c, 0) for c in conditions] for n in counts])
        axes |= {
            "channel": self.ch_names_,
            "frequency": self.freqs_,
            "time": self.times_,
        }
        shape = [len(axis) for axis in axes.values()]
        n_workers, n_threads = plan_workers(self.n_jobs)
        label = "Debiased ITPC" if needs.debias else needs.name.removeprefix("Trial")
        site = subjects[0].site
        require_memory(
            8 * np.prod(shape, dtype=float) * (1 + 3 / len(subjects)),
            f"{site_prefix(site)}: the {label} tensor of shape {tuple(shape)}",
            "Use fewer times, frequencies or channels.",
        )
        sfreq = getattr(self, "sfreq_", None)
        estimator = Estimator(needs, self._axes(), sfreq, n_threads)
        tasks = [
            (subject, estimator, self.info_, good)
            for subject, good in zip(subjects, usable, strict=True)
        ]
        title = label if site is None else f"{label}, {site}"
        values, first = np.empty(shape), 0
        for part in map_subjects(_measure_subject, tasks, n_workers, title):
            values[first : first + len(part)] = part
            first += len(part)
        tensor = label_tensor(values, axes, label, self.info_, n_trials)
        if self.missing == "mask":
            tensor.attrs["missing"] = "mask"
        return tensor


def flatten(survey: Survey) -> list[Outline]:
    """List the outlines of all subjects' conditions."""
    return [one for subject in survey for one in subject]


def _measure_subject(
    subject: Subject, estimator: Estimator, info: mne.Info, usable: np.ndarray
) -> np.ndarray:
    """Return a subject's part of the tensor, with NaN for what it lacks."""
    needs, axes = estimator.needs, estimator.axes
    shape = (info["nchan"], len(axes.freqs), len(axes.times))
    with blame(subject):
        recordings = load(subject.source, needs)
        conditions = list(needs.conditions or recordings)
        n_rows = recordings[conditions[0]].n_trials if needs.per_trial else 1
        part = np.full((n_rows, len(conditions), *shape), np.nan)
        for name, recording in recordings.items():
            channels = find_electrodes(info, recording.info)[usable]
            part[:, conditions.index(name), usable] = estimator(recording, channels)
    return part[:, 0] if needs.per_trial else part
