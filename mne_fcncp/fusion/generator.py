"""The coupled generator decomposition of evoked responses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
import pandas as pd
import xarray as xr
from mne.utils import logger
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.fusion import plots
from mne_fcncp.fusion.active_set import MAX_VARIABLES, Array
from mne_fcncp.fusion.optimise import Settings, solve
from mne_fcncp.fusion.problem import (
    Problem,
    check_window,
    in_standard_order,
)
from mne_fcncp.fusion.responses import Layout, Responses, gather, match_channels
from mne_fcncp.fusion.subjects import name_subjects
from mne_fcncp.inputs.channels import channel_groups
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.inputs.parameters import check_choice
from mne_fcncp.packing import Saveable, read_estimator
from mne_fcncp.progress import log_level, warn, warn_unconverged
from mne_fcncp.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CoupledGenerator(TransformerMixin, TakesRecordings, Saveable):
    """Components whose timing is shared by subjects and modalities.

    Each subject's response ``X`` in each modality (channel type) is approximated by
    ``X G S``. The generator ``G``, common to all, picks the samples that make each
    component; ``X G`` are that subject's maps, and the mixing matrix ``S`` holds their
    time courses (Olsen, Nielsen and Mørup, 2024). Conditions are stacked in time.

    Parameters
    ----------
    n_components : int
        The number of components; at most 40 for the archetypal models.
    model : {"sparse_pca", "archetypal", "directional"}
        Sparse PCA has a penalised generator and orthonormal time courses. In
        archetypal analysis, maps are averages of samples and samples are averages of
        maps. Its directional form ignores each sample's polarity and amplitude.
    formulation : {"multimodal_multisubject", "multimodal", "group"}
        Whether there is a mixing matrix for each subject and modality, for each
        modality, or one for all.
    l1 : float
        Sparse PCA's penalty on the generator's absolute values. The data are scaled
        to a total energy of one, so it does not depend on their units.
    l2 : float
        Sparse PCA's penalty on the generator's squares.
    window : tuple of (float | None) | None
        The first and last time, in seconds, that the generator may use; None is open.
        The whole epoch is reconstructed regardless.
    picks : str | list | slice | None
        Channels, as in MNE. By default all data channels. Bad ones are left out.
    conditions : list of str | None
        The conditions to use, in order. By default all.
    n_init : int
        The number of starts. The first comes from the group PCA, and the rest are
        random. The lowest objective wins.
    max_iter : int
        The most iterations of one optimisation.
    tol : float
        Stop when an iteration gains less than this share of the data's energy.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        Seeds the starts after the first.

    Attributes
    ----------
    generator_ : xarray.DataArray, dims (component, condition, time)
        ``G``, zero outside ``window``. Components are in order of peak latency.
    polarity_ : xarray.DataArray, dims (condition, time)
        The sign with which a sample enters the maps. Only the directional model has -1.
    mixing_ : xarray.DataArray, dims (subject, modality, component, condition, time)
        ``S``, repeated where the formulation shares it; NaN for a missing modality.
    maps_ : xarray.DataArray, dims (subject, channel, component)
        ``X G`` in the channels' units (V, T, T/m); NaN for a bad or missing channel.
        Directional archetypes are shown at the response's root-mean-square amplitude.
    info_ : mne.Info
        The channels of ``maps_``, each as in the first subject that has it.
    explained_ : pandas.DataFrame, shape (n_subjects, n_modalities)
        The share of each response's energy that is reconstructed.
    loss_ : float
        The share of all energy left unexplained, without penalties. For the
        directional model, minus the share explained.
    history_ : ndarray, shape (n_iter,)
        The loss with penalties, after each iteration of the last annealing stage.
    n_iter_ : int
        The length of ``history_``.
    converged_ : bool
        Whether the fit stopped before ``max_iter``.

    See Also
    --------
    SplitHalfSearch : Chooses the number of components and the penalties.
    CoupledMatrixTensor : For oscillatory power instead of evoked responses.
    read_coupled_generator : Opens a saved one.

    Examples
    --------
    >>> from mne_fcncp.datasets import simulate_epochs
    >>> from mne_fcncp.fusion import CoupledGenerator
    >>> simulation = simulate_epochs(1, n_subjects=2, sfreq=80, random_state=0)
    >>> subjects = simulation.sites["site_1"]
    >>> model = CoupledGenerator(n_components=2, window=(0, None)).fit(subjects)
    >>> dict(model.maps_.sizes)
    {'subject': 2, 'channel': 32, 'component': 2}
    """

    _format = "CoupledGenerator"

    def __init__(
        self,
        n_components: int = 5,
        *,
        model: str = "sparse_pca",
        formulation: str = "multimodal_multisubject",
        l1: float = 3e-4,
        l2: float = 3e-3,
        window: tuple[float | None, float | None] | None = None,
        picks: Any = None,
        conditions: Sequence[str] | None = None,
        n_init: int = 1,
        max_iter: int = 2000,
        tol: float = 1e-8,
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.formulation = formulation
        self.l1 = l1
        self.l2 = l2
        self.window = window
        self.picks = picks
        self.conditions = conditions
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: None = None) -> Self:
        """Find the generator, and each subject's maps and time courses.

        Parameters
        ----------
        X : dict | list
            Subjects, by name or in a list, or one subject. A subject is an
            ``Evoked``, a list of them (conditions, named by their comments),
            ``Epochs``, a dict of condition -> ``Evoked`` or ``Epochs``, or the path of
            a FIF file. Nothing is centred, so correct the baseline first.
        y : None
            Ignored.

        Returns
        -------
        self : CoupledGenerator
            The fitted model.
        """
        settings = self._settings()
        with log_level(self.verbose):
            subjects = name_subjects(X, self.conditions)
            return self._fit(gather(subjects, self.picks), settings)

    def transform(self, X: Any) -> Array:
        """Apply the generator to any subjects, giving their maps.

        Parameters
        ----------
        X : dict | list
            Subjects as for `fit`, with the model's conditions and times.

        Returns
        -------
        maps : ndarray, shape (n_subjects, n_channels * n_components)
            Each row is one subject's ``maps_``, flattened. The directional model
            gives maps unit norm within the subject here, whatever the formulation.
        """
        check_is_fitted(self)
        state = self._state
        layout = Layout(self.info_, state["conditions"], state["times"])
        responses = gather(name_subjects(X, layout.conditions), None, layout)
        # Stacking must not make one subject's row depend on the others in X.
        rows = [
            Problem(alone, state["model"], state["formulation"], state["window"]).maps(
                state["generator"], state["polarity"]
            )
            for alone in responses.each_subject()
        ]
        return np.reshape(rows, (len(rows), -1))

    def get_feature_names_out(self, input_features: None = None) -> Any:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : None
            Ignored.

        Returns
        -------
        names : ndarray of str, shape (n_channels * n_components,)
            Such as ``"Cz_component0"``.
        """
        check_is_fitted(self)
        names = [
            f"{channel}_component{component}"
            for channel in self.info_.ch_names
            for component in range(self.maps_.sizes["component"])
        ]
        return np.array(names, dtype=object)

    def reconstruct(self, subject: str | int) -> dict[str, mne.Evoked]:
        """Return the model's version of one subject's responses.

        Parameters
        ----------
        subject : str | int
            The subject's name. Those in a list are named by their file, or from 1 up.

        Returns
        -------
        evokeds : dict of str -> mne.Evoked
            One per condition, on the subject's own good channels.
        """
        index = self._subject_index(subject)
        state = self._state
        info = state["infos"][str(subject)]
        maps = state["maps"][index, match_channels(info, self.info_)[1]]
        data = np.empty((len(maps), state["gains"].shape[-1]))
        for modality, channels in channel_groups(info).items():
            place = index, state["modalities"].index(modality)
            courses = state["mixing"][place] * state["gains"][place]
            data[channels] = maps[channels] @ courses
        parts = np.split(data, len(state["conditions"]), axis=1)
        return {
            condition: mne.EvokedArray(
                part, info, state["times"][0], condition, int(nave), verbose="error"
            ).shift_time(state["times"][0], relative=False)
            for condition, part, nave in zip(
                state["conditions"], parts, state["n_trials"][index], strict=True
            )
        }

    def plot(
        self, subject: str | int | None = None, *, axes: Any = None, show: bool = True
    ) -> Figure:
        """Draw the generator, the time courses and a map per modality and component.

        Parameters
        ----------
        subject : str | int | None
            The name of the subject to draw. By default, the mean over subjects.
        axes : tuple of two arrays of Axes | None
            Axes for the curves, (1 + n_modalities, n_conditions), and for the maps,
            (n_modalities, n_components). The group formulation has two rows of curves.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        check_is_fitted(self)
        chosen = slice(None) if subject is None else [self._subject_index(subject)]
        mixing = self.mixing_[chosen].mean("subject").dropna("modality", how="all")
        return plots.plot_generator(
            self.generator_,
            mixing,
            self.maps_[chosen].mean("subject").values,
            self.info_,
            one_mixing=self._state["formulation"] == "group",
            axes=axes,
            show=show,
        )

    def _settings(self) -> Settings:
        settings = Settings.from_parameters(self.get_params())
        if self.model != "sparse_pca" and self.n_components > MAX_VARIABLES:
            raise ValueError(
                f"The {self.model} model takes at most {MAX_VARIABLES} components, got "
                f"n_components={self.n_components}. Ask for fewer."
            )
        return settings

    def _problem(self, responses: Responses) -> Problem:
        layout = responses.layout
        window = np.tile(
            check_window(self.window, layout.times), len(layout.conditions)
        )
        n_channels = int(np.isfinite(responses.data[..., 0]).sum())
        if self.n_components > (most := min(n_channels, window.sum())):
            raise ValueError(
                f"n_components={self.n_components} is more than {n_channels} channels "
                f"and {window.sum()} samples in the window can give. Use at most "
                f"{most}."
            )
        return Problem(responses, self.model, self.formulation, window)

    def _fit(self, responses: Responses, settings: Settings) -> Self:
        problem = self._problem(responses)
        (solution,) = solve(problem.objective, settings, [settings.l1])
        generator = in_standard_order(solution.generator, len(responses.n_trials[0]))
        mixing, gains = problem.mixing(generator)
        offset = problem.objective.energy if self.model == "directional" else 0.0
        self._set_fit(
            {
                "model": self.model,
                "formulation": self.formulation,
                "info": responses.layout.info,
                "infos": responses.infos,
                "conditions": responses.layout.conditions,
                "times": responses.layout.times,
                "modalities": problem.modalities,
                "n_trials": responses.n_trials,
                "window": problem.window,
                "generator": generator,
                "polarity": problem.objective.polarity,
                "maps": problem.maps(generator, problem.objective.polarity),
                "mixing": mixing,
                "gains": gains,
                "explained": problem.explained(generator),
                "loss": problem.objective(generator)[0] - offset,
                "history": np.array(solution.history) - offset,
                "converged": solution.converged,
            }
        )
        logger.info(f"Loss {self.loss_:.4f} after {self.n_iter_} iterations")
        if not self.converged_:
            warn_unconverged(self, "iteration")
        if n_empty := int(np.sum(~generator.any(axis=0))):
            warn(
                f"The last {n_empty} of {self.n_components} components are empty. "
                f"Lower l1={self.l1:g}, or ask for fewer components."
            )
        return self

    def _get_fit(self) -> dict[str, Any]:
        return self._state

    def _set_fit(self, state: dict[str, Any]) -> None:
        """Label the plain arrays of a fit, which are also what is saved."""
        self._state = state
        n_components = state["generator"].shape[1]
        coords = {
            "subject": list(state["infos"]),
            "modality": state["modalities"],
            "channel": state["info"].ch_names,
            "component": np.arange(n_components),
            "condition": state["conditions"],
            "time": state["times"],
        }

        def label(values: Array, *dims: str) -> xr.DataArray:
            shape = [len(coords[dim]) for dim in dims]
            return xr.DataArray(
                values.reshape(shape), {d: coords[d] for d in dims}, dims
            )

        generator = np.zeros((n_components, len(state["window"])))
        generator[:, state["window"]] = state["generator"].T
        polarity = np.ones(len(state["window"]))
        polarity[state["window"]] = state["polarity"]
        self.polarity_ = label(polarity, "condition", "time")
        courses = ("component", "condition", "time")
        self.generator_ = label(generator, *courses)
        self.mixing_ = label(state["mixing"], "subject", "modality", *courses)
        self.maps_ = label(state["maps"], "subject", "channel", "component")
        self.info_ = state["info"]
        self.explained_ = pd.DataFrame(
            label(state["explained"], "subject", "modality").to_pandas()
        )
        self.loss_, self.history_ = state["loss"], state["history"]
        self.n_iter_, self.converged_ = len(self.history_), state["converged"]

    def _subject_index(self, subject: str | int) -> int:
        check_is_fitted(self)
        names = list(self._state["infos"])
        check_choice(str(subject), "subject", names)
        return names.index(str(subject))


def read_coupled_generator(fname: PathLike) -> CoupledGenerator:
    """Read a model written by `CoupledGenerator.save`.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    model : CoupledGenerator
        The fitted model.
    """
    return read_estimator(fname, CoupledGenerator)
