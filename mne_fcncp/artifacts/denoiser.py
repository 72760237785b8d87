"""Artifact removal by tensor decomposition, used like MNE's ICA."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import mne
import numpy as np
import pandas as pd
from mne.utils import logger
from pydantic import Field
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.artifacts import detection, plots, recordings
from mne_fcncp.artifacts.factorization import Solver
from mne_fcncp.artifacts.fitting import find_components, frame_recording
from mne_fcncp.artifacts.recordings import Recording
from mne_fcncp.artifacts.spectrogram import check_freqs
from mne_fcncp.artifacts.subspace import Subspaces
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.inputs.parameters import (
    Checked,
    Count,
    NonNegative,
    Seed,
    check_choice,
    is_count,
    to_plain,
)
from mne_fcncp.packing import Saveable, read_estimator
from mne_fcncp.progress import log_level, warn_unconverged
from mne_fcncp.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Settings(Checked):
    n_components: Annotated[
        Annotated[int, Field(ge=2, le=64)] | Literal["core_consistency"],
        Field(description="a whole number from 2 to 64, or 'core_consistency'"),
    ]
    method: Literal["cp", "tucker", "parafac2", "randomized_cp"]
    spectrogram: Literal["wavelet", "stft"]
    projection: Literal["oblique", "orthogonal"]
    max_iter: Count
    tol: NonNegative
    random_state: Seed


class TensorDenoiser(TakesRecordings, Saveable):
    """Find artifacts in a channel x frequency x time tensor, and project them out.

    Parameters
    ----------
    n_components : int | "core_consistency"
        The rank, from 2 to 64. ``"core_consistency"`` takes the highest CP rank, up to
        12, whose core consistency is 50% or more.
    method : "cp" | "tucker" | "parafac2" | "randomized_cp"
        The model. ``"randomized_cp"`` finds channel and frequency profiles from a
        random five minutes' worth of frames, and never holds the whole tensor.
    spectrogram : "wavelet" | "stft"
        Morlet wavelets, or a short-time Fourier transform.
    freqs : array, shape (n_freqs,) | None
        Frequencies in Hz. None takes 12 from 1.5 to 40 Hz, with 50 and 60 Hz, as far
        as the recording's passband allows.
    projection : "oblique" | "orthogonal"
        Both remove the excluded patterns entirely. ``"orthogonal"`` also removes all
        brain activity along them; ``"oblique"`` spares what other channels reveal.
    max_iter : int
        The maximum number of sweeps (iterations) of the decomposition.
    tol : float
        Stop once a sweep changes the relative error by less than this.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed of the starts and of the sampled frames.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    exclude : list of int
        The components that `apply` removes. You set it, `fit` empties it, and
        `save` keeps it.
    n_components_ : int
        The number of components, which are ordered strongest first.
    patterns_ : ndarray, shape (n_components, n_channels)
        Signed topographies, in the units of the recording.
    spectra_ : ndarray, shape (n_components, n_freqs)
        Magnitudes relative to the background, at unit norm.
    activations_ : ndarray, shape (n_components, n_frames)
        Magnitudes over time, in arbitrary units.
    freqs_ : ndarray, shape (n_freqs,)
        In Hz.
    times_ : ndarray, shape (n_frames,)
        Seconds from the first sample, with epochs laid end to end.
    info_ : mne.Info
        The fitted channels.
    labels_ : dict
        The components last found, under ``"eog"`` and ``"line"``.
    core_consistency_ : dict
        Percent, by rank tried. Empty if the rank was given.
    relative_error_ : float
        The norm of the model's residual over that of the tensor.
    n_iter_ : int
        The number of sweeps.
    seed_ : int
        The ``random_state`` that repeats this fit.

    See Also
    --------
    read_denoiser : Opens a saved one.
    power_change, correlation : Show what the cleaning changed.

    Examples
    --------
    Remove 50 Hz line noise from ten seconds of four channels:

    >>> import mne
    >>> import numpy as np
    >>> from mne_fcncp.artifacts import TensorDenoiser
    >>> eeg = 1e-5 * np.random.default_rng(0).standard_normal((4, 2000))
    >>> hum = 1e-4 * np.sin(2 * np.pi * 50 * np.arange(2000) / 200)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "Oz"], 200, "eeg")
    >>> raw = mne.io.RawArray(eeg + np.outer([1, 2, 1, 0], hum), info)
    >>> denoiser = TensorDenoiser(n_components=3, random_state=0).fit(raw)
    >>> denoiser.exclude, scores = denoiser.find_bads_line(raw)
    >>> cleaned = denoiser.apply(raw.copy())
    >>> bool(cleaned.get_data().std() < 0.2 * raw.get_data().std())
    True
    """

    _format = "TensorDenoiser"

    def __init__(
        self,
        n_components: int | str = 8,
        *,
        method: str = "cp",
        spectrogram: str = "wavelet",
        freqs: Any = None,
        projection: str = "oblique",
        max_iter: int = 1000,
        tol: float = 1e-5,
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.spectrogram = spectrogram
        self.freqs = freqs
        self.projection = projection
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.exclude: list[int] = []

    def fit(
        self, inst: Recording, *, picks: Any = None, reject_by_annotation: bool = True
    ) -> Self:
        """Decompose a recording. It needs no filtering, and need not be in memory.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs
            The recording, which is not changed.
        picks : str | array-like | slice | None
            Channels, as in MNE; None takes the data channels. Bad ones are left out.
        reject_by_annotation : bool
            Whether to skip the bad segments of a ``Raw``, and to part it at joins.

        Returns
        -------
        TensorDenoiser
            The fitted estimator.
        """
        seed = _Settings.from_parameters(self.get_params()).random_state
        recordings.check_recording(inst, evoked=False)
        freqs = check_freqs(self.freqs, inst.info)
        solver = Solver(self.max_iter, self.tol, seed)
        with log_level(self.verbose):
            frames = frame_recording(
                inst, picks, reject_by_annotation, freqs, self.spectrogram
            )
            fit = find_components(frames, self.method, self.n_components, solver)
            logger.info(f"Found {len(fit.spectra)} components")
        self.info_ = mne.pick_info(inst.info, frames.picks, verbose=False)
        self.freqs_, self.times_, self.seed_ = freqs, frames.times, seed
        self._subspaces, self.patterns_ = fit.subspaces, fit.subspaces.sources()[0]
        self.spectra_, self.activations_ = fit.spectra, fit.activations
        self.n_components_, self.core_consistency_ = len(fit.spectra), fit.consistency
        self.relative_error_, self.n_iter_ = float(fit.model.error), fit.model.n_iter
        self.labels_: dict[str, list[int]] = {}
        self.exclude = []
        if not fit.model.converged:
            warn_unconverged(self, "sweep")
        return self

    def find_bads_eog(
        self,
        inst: Recording,
        ch_name: str | Sequence[str] | None = None,
        *,
        threshold: float = 0.5,
    ) -> tuple[list[int], np.ndarray]:
        """Find the components that follow the eyes.

        Scalp channels carry brain activity too. A component that follows one of them
        must also look like blinks: pulses of one sign.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.Evoked
            A recording with the fitted channels.
        ch_name : str | list of str | None
            Channels near the eyes. None takes the EOG channels, if there are any, and
            the most frontal channels.
        threshold : float
            The minimum absolute correlation.

        Returns
        -------
        components : list of int
            The best match and those with its pattern, to put in ``exclude``. Empty
            if there is none.
        scores : ndarray, shape (n_components,)
            Each source's strongest correlation with those channels, from 1 to 10 Hz.
        """
        detection.check_threshold(threshold, "a correlation")
        picks, subspaces = self._match(inst)
        with log_level(self.verbose):
            found, scores = detection.find_eog(
                inst, picks, subspaces, ch_name, threshold
            )
        self.labels_["eog"] = list(found)
        return found, scores

    def find_bads_line(
        self, inst: Recording, line_freq: float | None = None, *, threshold: float = 0.1
    ) -> tuple[list[int], np.ndarray]:
        """Find the components that are mains interference.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.Evoked
            A recording with the fitted channels.
        line_freq : float | None
            In Hz. None takes ``info["line_freq"]``, or else tries 50 and 60 Hz.
        threshold : float
            The minimum score.

        Returns
        -------
        components : list of int
            The components to put in ``exclude``, best first. Empty if there is none.
        scores : ndarray, shape (n_components,)
            The share of each source's power that is a peak at the line frequency; 0
            for components whose spectrum is highest elsewhere.
        """
        detection.check_threshold(threshold, "a share of power")
        picks, subspaces = self._match(inst)
        lines = detection.check_lines(line_freq, inst.info, self.freqs_)
        peaks = self.freqs_[self.spectra_.argmax(axis=1)]
        with log_level(self.verbose):
            found, scores = detection.find_line(
                inst, picks, subspaces, peaks, lines, threshold
            )
        self.labels_["line"] = list(found)
        return found, scores

    def apply(
        self, inst: Recording, *, exclude: Sequence[int] | None = None
    ) -> Recording:
        """Remove the excluded components from a recording, in place.

        Channels that were not fitted, or are bad in ``inst``, stay as they are.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.Evoked
            A recording in memory, with the fitted channels and reference.
        exclude : list of int | None
            Components to remove besides those in the attribute ``exclude``.

        Returns
        -------
        mne.io.Raw | mne.Epochs | mne.Evoked
            ``inst``, cleaned.
        """
        picks, subspaces = self._match(inst)
        check_choice(self.projection, "projection", ("oblique", "orthogonal"))
        excluded = sorted({*self._numbers(self.exclude), *self._numbers(exclude)})
        if not isinstance(inst, mne.Evoked) and not inst.preload:
            raise ValueError(
                "apply changes the recording in place, so it must be in memory. Call "
                "load_data() on it first."
            )
        n_removed = 0
        if excluded:
            patterns, filters = subspaces.projection(excluded, self.projection)
            recordings.subtract(inst, picks, patterns, filters)
            n_removed = len(patterns)
        with log_level(self.verbose):
            logger.info(
                f"Removed components {excluded}: {n_removed} of the {len(picks)} "
                "channels' spatial dimensions"
            )
        return inst

    def get_sources(self, inst: Recording) -> Recording:
        """Estimate each component's signed time course.

        Parameters
        ----------
        inst : mne.io.Raw | mne.Epochs | mne.Evoked
            A recording with the fitted channels.

        Returns
        -------
        mne.io.Raw | mne.Epochs | mne.Evoked
            A recording of the same kind, with a ``misc`` channel per component.
        """
        picks, subspaces = self._match(inst)
        with log_level(self.verbose):
            return recordings.as_sources(inst, picks, subspaces.sources()[1])

    def summary(self) -> pd.DataFrame:
        """Describe each component in a row.

        Returns
        -------
        pandas.DataFrame
            The peak channel and frequency (Hz), the label, and whether it is excluded.
        """
        check_is_fitted(self)
        numbers, excluded = range(self.n_components_), self._numbers(self.exclude)
        peaks = np.abs(self.patterns_ / self._subspaces.scales).argmax(axis=1)
        columns = {
            "peak_channel": [self.info_.ch_names[peak] for peak in peaks],
            "peak_frequency": self.freqs_[self.spectra_.argmax(axis=1)],
            "label": [
                ", ".join(label for label, found in self.labels_.items() if r in found)
                for r in numbers
            ],
            "excluded": [r in excluded for r in numbers],
        }
        return pd.DataFrame(columns).rename_axis("component")

    def plot_components(
        self, picks: Any = None, *, axes: Any = None, show: bool = True
    ) -> "Figure":
        """Plot each component's signed topography, spectrum and activation.

        Parameters
        ----------
        picks : int | list of int | None
            The components. None takes all.
        axes : array of matplotlib.axes.Axes | None
            Where to draw: a row per component, of a map per channel type and two more.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        picks = range(self.n_components_) if picks is None else picks
        return plots.plot_components(self, self._numbers(picks, "picks"), axes, show)

    def _get_fit(self) -> dict[str, Any]:
        others = {"_subspaces": self._subspaces, "exclude": self._numbers(self.exclude)}
        return super()._get_fit() | others

    def _match(self, inst: Recording) -> tuple[np.ndarray, Subspaces]:
        check_is_fitted(self)
        picks, good = recordings.match_channels(inst, self.info_)
        return picks, self._subspaces.pick(good)

    def _numbers(self, components: Any, name: str = "exclude") -> list[int]:
        """Return one or several components' numbers as a list without repeats."""
        given = [] if components is None else to_plain(components)
        numbers = list(given) if isinstance(given, Iterable) else [given]
        if not all(is_count(r, 0, self.n_components_ - 1) for r in numbers):
            raise ValueError(
                f"{name} is {components!r}. Use a list of components' numbers, from 0 "
                f"to {self.n_components_ - 1}."
            )
        return list(dict.fromkeys(map(int, numbers)))


def read_denoiser(fname: PathLike) -> TensorDenoiser:
    """Read a denoiser that `TensorDenoiser.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    TensorDenoiser
        The fitted estimator, with its ``exclude``.
    """
    return read_estimator(fname, TensorDenoiser)
