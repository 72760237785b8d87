"""A labelled tensor and its settings, as a problem for the solver."""

from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field

from mne_fcncp.inputs.parameters import Checked, Count, NonNegative, Seed, Whole
from mne_fcncp.inputs.sites import sample_mode
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.problem import Problem
from mne_fcncp.tensors.labelled import is_signed
from mne_fcncp.tensors.modes import mode_index, resolve_rank

Rank = Count | Literal["pca"]


class FitSettings(Checked):
    """The parameters of `mne_fcncp.NCP` that define the model, checked.

    Modes are named by text here: mode 0 of a plain array is ``"0"``.
    """

    n_components: Rank | dict[str, Rank] = Field(
        8,
        description="a whole number of 1 or more or 'pca' (for FCNCP, also a dict by "
        "site)",
    )
    sparsity: dict[str, Annotated[float, Field(ge=0, lt=1)]] = Field(
        {}, description="None, or a dict of mode -> number from 0 to below 1"
    )
    n_init: Count = 4
    n_resamples: Whole = 0
    compression: Count | None = Field(
        None, description="None, or a whole number of 1 or more"
    )
    max_iter: Count = 2000
    tol: NonNegative = 1e-8
    random_state: Seed = 0

    @classmethod
    def _rewrite(cls, values: dict[str, Any]) -> dict[str, Any]:
        return values | {"sparsity": {}} if values.get("sparsity") is None else values


def pose_problem(
    tensor: xr.DataArray,
    rank: int | Literal["pca"],
    settings: FitSettings,
    max_sweeps: int,
    n_jobs: int | None,
    where: str = "",
) -> Problem:
    """Return the solver's view of a labelled tensor and its settings."""
    sparsity = {
        mode_index(tensor, mode, "sparsity", where): strength
        for mode, strength in settings.sparsity.items()
    }
    signed = sample_mode(tensor.dims) if is_signed(tensor) else None
    if signed in sparsity:
        raise ValueError(
            f"{where}the loadings along {tensor.dims[signed]!r} have either sign, and "
            "cannot be made sparse. Leave that mode out of sparsity."
        )
    return Problem(
        tensor.to_numpy(),
        resolve_rank(tensor, rank, where),
        Penalties(sparsity, signed=signed),
        settings.n_init,
        max_sweeps,
        settings.tol,
        settings.random_state,
        settings.compression,
        n_jobs,
    )
