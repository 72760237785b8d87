"""Coupled matrix-tensor factorisation of simultaneous EEG and MEG."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
import pandas as pd
import xarray as xr
from mne.utils import logger
from sklearn.utils.validation import check_is_fitted
from tensorly.cp_tensor import CPTensor

from mne_fcncp.fusion import plots
from mne_fcncp.fusion.coupled_hals import Settings, factorise
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.packing import Saveable, read_estimator
from mne_fcncp.progress import log_level, warn_unconverged
from mne_fcncp.storage import PathLike
from mne_fcncp.tensors import Power

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDES = ("tensor", "matrix")
_MODES = ("tensor_channel", "frequency", "time", "matrix_channel")
_RAW_STEP = 0.05  # s


class CoupledMatrixTensor(TakesRecordings, Saveable):
    """Oscillatory components whose time course is the same in EEG and MEG.

    The EEG's wavelet power, a channel x frequency x time tensor, and the MEG's power
    averaged over the same frequencies, a channel x time matrix, are factorised
    together. Each non-negative component has one time course, a spectrum and a map in
    the tensor, and a map in the matrix. Both data sets are scaled to unit norm.

    Parameters
    ----------
    n_components : int
        The number of components.
    freqs : array-like of float | None
        Frequencies in Hz, as for `mne_fcncp.Power`.
    n_cycles : float | array-like of float | None
        Cycles in each wavelet, as for `mne_fcncp.Power`.
    times : array-like of float | None
        Times in seconds, as for `mne_fcncp.Power`. For ``Raw``, None is every 50 ms.
    tensor_picks : str | list | slice
        The channels of the tensor. Bad ones are left out.
    matrix_picks : str | list | slice
        The channels of the matrix. Channel types are scaled to equal mean power.
    matrix_share : float
        The matrix's share of the loss, between 0 and 1.
    n_init : int
        The number of starts, of which all but the first are random. The best wins.
    max_iter : int
        The most iterations from one start.
    tol : float
        Stop when an iteration lowers the loss by less than this. The loss is at most 1.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        Seeds the starts.

    Attributes
    ----------
    factors_ : dict of str -> xarray.DataArray, shape (size, n_components)
        Unit-norm profiles over ``"time"``, ``"frequency"``, ``"tensor_channel"`` and
        ``"matrix_channel"``, strongest component first.
    weights_ : pandas.DataFrame, shape (n_components, 2)
        Each component's norm in the ``"tensor"`` and in the ``"matrix"``, relative to
        the data's. Near zero, that data set does not show the component.
    infos_ : dict of str -> mne.Info
        The channels of the ``"tensor"`` and of the ``"matrix"``.
    relative_error_ : dict of str -> float
        For each, the norm of the residual over that of the data.
    history_ : ndarray, shape (n_iter,)
        The loss after each iteration of the best start.
    n_iter_ : int
        The length of ``history_``.
    converged_ : bool
        Whether that start stopped before ``max_iter``.

    See Also
    --------
    CoupledGenerator : For evoked responses, and for several subjects.
    read_coupled_matrix_tensor : Opens a saved one.

    Examples
    --------
    Here two EEG channels stand in for the MEG:

    >>> from mne_fcncp.datasets import simulate_epochs
    >>> from mne_fcncp.fusion import CoupledMatrixTensor
    >>> (epochs,) = simulate_epochs(1, n_subjects=1, random_state=0).sites["site_1"]
    >>> model = CoupledMatrixTensor(
    ...     2, freqs=range(6, 25, 2), matrix_picks=["Fz", "Oz"], random_state=0
    ... ).fit(epochs)
    >>> sorted(model.factors_)
    ['frequency', 'matrix_channel', 'tensor_channel', 'time']
    """

    _format = "CoupledMatrixTensor"

    def __init__(
        self,
        n_components: int = 3,
        *,
        freqs: Any = None,
        n_cycles: Any = None,
        times: Any = None,
        tensor_picks: Any = "eeg",
        matrix_picks: Any = "meg",
        matrix_share: float = 0.5,
        n_init: int = 3,
        max_iter: int = 5000,
        tol: float = 1e-8,
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.n_components = n_components
        self.freqs = freqs
        self.n_cycles = n_cycles
        self.times = times
        self.tensor_picks = tensor_picks
        self.matrix_picks = matrix_picks
        self.matrix_share = matrix_share
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: None = None) -> Self:
        """Factorise one recording.

        Parameters
        ----------
        X : mne.Epochs | mne.Evoked | mne.io.Raw | tuple of two of them
            A recording with both kinds of channel, or the tensor's and the matrix's
            recordings on one clock. Power is averaged over all trials.
        y : None
            Ignored.

        Returns
        -------
        self : CoupledMatrixTensor
            The fitted model.
        """
        settings = Settings.from_parameters(self.get_params())
        with log_level(self.verbose):
            (first, array), (second, spectra) = self._powers(X)
            if self.n_components > len(first.times_):
                raise ValueError(
                    f"n_components={self.n_components} is more than the "
                    f"{len(first.times_)} times. Ask for fewer, or give more times."
                )
            matrix = spectra.mean(axis=1)
            best = factorise(array, matrix, settings)
            logger.info(
                f"Loss {best.history[-1]:.4f} in {len(best.history)} iterations"
            )
        shares = np.array([1 - self.matrix_share, self.matrix_share])
        order = np.argsort(-shares @ best.weights**2, kind="stable")
        self._set_fit(
            {
                "factors": [factor[order].T for factor in best.factors],
                "weights": best.weights.T[order],
                "norms": [np.linalg.norm(array), np.linalg.norm(matrix)],
                "infos": [first.info_, second.info_],
                "freqs": first.freqs_,
                "times": first.times_,
                "errors": np.sqrt(best.errors),
                "history": np.array(best.history),
                "converged": best.converged,
            }
        )
        if not self.converged_:
            warn_unconverged(self, "iteration")
        return self

    def to_cp(self) -> tuple[CPTensor, CPTensor]:
        """Return both models in TensorLy's form, on the scale of `mne_fcncp.Power`.

        Returns
        -------
        tensor : tensorly.cp_tensor.CPTensor
            With modes channel, frequency and time.
        matrix : tensorly.cp_tensor.CPTensor
            With modes channel and time.
        """
        check_is_fitted(self)
        weights = self._state["weights"] * self._state["norms"]
        *factors, loadings = (factor.copy() for factor in self._state["factors"])
        return (
            CPTensor((weights[:, 0], factors)),
            CPTensor((weights[:, 1], [loadings, factors[-1].copy()])),
        )

    def plot(self, *, axes: Any = None, show: bool = True) -> Figure:
        """Draw the time courses, the spectra, and a map per channel type.

        Parameters
        ----------
        axes : tuple of two arrays of Axes | None
            Two Axes for the curves, and (n_channel_types, n_components) for the maps.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure. Maps are multiplied by ``weights_``.
        """
        check_is_fitted(self)
        return plots.plot_matrix_tensor(
            self.factors_, self.weights_, self.infos_, axes=axes, show=show
        )

    def _powers(self, X: Any) -> list[tuple[Power, np.ndarray]]:
        """Return each side's measure and (channel, frequency, time) power."""
        pair = X if isinstance(X, tuple) and len(X) == 2 else (X, X)
        first = _as_trials(pair[0])
        second = first if pair[1] is pair[0] else _as_trials(pair[1])
        axes = {"freqs": self.freqs, "n_cycles": self.n_cycles, "times": self.times}
        if self.times is None and isinstance(pair[0], mne.io.BaseRaw):
            end = min(first.times[-1], second.times[-1])
            axes["times"] = np.arange(0.0, end, _RAW_STEP)
        powers = []
        for side, epochs, picks in zip(
            _SIDES, (first, second), (self.tensor_picks, self.matrix_picks), strict=True
        ):
            measure = Power(picks=picks, **axes)
            try:
                power = measure.fit_transform([{"all": epochs}]).values[0, 0]
            except ValueError as error:
                reason = str(error).replace("`picks`", f"`{side}_picks`")
                raise ValueError(
                    f"Cannot make the {side} from {side}_picks={picks!r}. {reason}"
                ) from error
            axes = {name: getattr(measure, f"{name}_") for name in axes}
            powers.append((measure, power))
        return powers

    def _get_fit(self) -> dict[str, Any]:
        return self._state

    def _set_fit(self, state: dict[str, Any]) -> None:
        """Label the plain arrays of a fit, which are also what is saved."""
        self._state = state
        self.infos_ = dict(zip(_SIDES, state["infos"], strict=True))
        first, second = (info.ch_names for info in state["infos"])
        axes = (first, state["freqs"], state["times"], second)
        components = np.arange(len(state["weights"]))
        self.factors_ = {
            mode: xr.DataArray(
                factor, [(mode.split("_")[-1], axis), ("component", components)]
            )
            for mode, axis, factor in zip(_MODES, axes, state["factors"], strict=True)
        }
        self.weights_ = pd.DataFrame(state["weights"], columns=list(_SIDES))
        self.weights_.index.name = "component"
        self.relative_error_ = dict(zip(_SIDES, state["errors"].tolist(), strict=True))
        self.history_, self.converged_ = state["history"], state["converged"]
        self.n_iter_ = len(self.history_)


def read_coupled_matrix_tensor(fname: PathLike) -> CoupledMatrixTensor:
    """Read a model written by `CoupledMatrixTensor.save`.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    model : CoupledMatrixTensor
        The fitted model.
    """
    return read_estimator(fname, CoupledMatrixTensor)


def _as_trials(inst: Any) -> mne.BaseEpochs:
    """Return epochs as they are, and an average or a recording as one trial."""
    if isinstance(inst, mne.BaseEpochs):
        return inst
    if not isinstance(inst, mne.Evoked | mne.io.BaseRaw):
        raise TypeError(
            f"X must be one Epochs, Evoked or Raw, or a tuple of two; got "
            f"{type(inst).__name__}. Of several conditions, fit one at a time."
        )
    epochs = mne.EpochsArray(
        inst.get_data()[None], inst.info, proj=False, verbose="error"
    )
    return epochs.shift_time(inst.times[0], relative=False)
