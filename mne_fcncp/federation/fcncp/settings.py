"""The settings of a run, on which every site and the coordinator agree."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from mne_fcncp.inputs.parameters import Count, Positive, Whole
from mne_fcncp.inputs.sites import PERSONAL_MODES
from mne_fcncp.tensors.modes import public_name
from mne_fcncp.tensors.problem import FitSettings


class Settings(FitSettings):
    """The parameters of `mne_fcncp.FCNCP` that define the model, checked."""

    n_shared: Whole | dict[str, Whole] | Literal["auto"] = Field(
        "auto",
        description="a whole number of 0 or more, a dict of those by mode, or 'auto'",
    )
    coupled_modes: list[str] = Field(
        ["frequency", "time"],
        min_length=1,
        description="one mode or more, such as ('frequency', 'time')",
    )
    coupling: Literal["elastic", "exact"] = Field(
        "elastic", description="'elastic' or 'exact'"
    )
    rho: Positive = 0.1
    alpha: Positive | None = Field(None, description="None, or a number above 0")
    local_sweeps: Count = 1

    @classmethod
    def _rewrite(cls, values: dict[str, Any]) -> dict[str, Any]:
        modes = values["coupled_modes"]
        modes = [modes] if isinstance(modes, str | int) else modes
        named = isinstance(modes, list) and [str(mode) for mode in modes]
        return super()._rewrite(values) | {"coupled_modes": named}

    def to_parameters(self) -> dict[str, Any]:
        """Return the parameters of `FCNCP` that stand for these settings."""
        values = self.model_dump()
        values["coupled_modes"] = tuple(map(public_name, self.coupled_modes))
        for key in ("n_shared", "sparsity"):
            if isinstance(by_mode := values[key], dict):
                values[key] = {public_name(m): v for m, v in by_mode.items()} or None
        return values

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        modes = self.coupled_modes
        if len(set(modes)) < len(modes):
            raise ValueError(f"coupled_modes names a mode twice: {modes}.")
        for mode in set(modes) & set(PERSONAL_MODES):
            raise ValueError(
                f"coupled_modes includes {mode!r}, which never leaves a site. "
                "Couple 'frequency', 'time', 'channel' or 'condition'."
            )
        if isinstance(self.n_shared, dict) and set(self.n_shared) != set(modes):
            raise ValueError(
                f"n_shared has counts for the modes {list(self.n_shared)}. "
                f"Give one for each of the coupled modes, {modes}."
            )
        if self.alpha is not None and self.alpha * self.rho >= 2:
            raise ValueError(
                f"alpha * rho is {self.alpha * self.rho:g}, and the global update is "
                f"unstable from 2 on. Use alpha < {2 / self.rho:g}, or leave it unset."
            )
        return self

    def rank_of(self, site: str) -> int | Literal["pca"]:
        """Return the number of components asked of ``site``."""
        if isinstance(self.n_components, dict):
            return self.n_components[site]
        return self.n_components

    def shared_counts(self) -> dict[str, int] | None:
        """Return the paper's L_n by coupled mode, or None if it is to be found."""
        if isinstance(self.n_shared, dict):
            return {mode: self.n_shared[mode] for mode in self.coupled_modes}
        if self.n_shared == "auto":
            return None
        return dict.fromkeys(self.coupled_modes, self.n_shared)

    def check_sites(self, sites: list[str]) -> None:
        """Raise `ValueError` unless these settings suit the sites named."""
        if len(sites) < 2:
            raise ValueError(
                f"FCNCP needs two sites or more, got {sites}. Add a site, or use NCP "
                "for one site."
            )
        if isinstance(self.n_components, dict) and set(self.n_components) != set(sites):
            raise ValueError(
                f"n_components has ranks for {list(self.n_components)}. "
                f"Give one for each of the sites, {sites}."
            )
        for site in sites:
            rank = self.rank_of(site)
            if rank != "pca":
                self.check_rank(site, rank)

    def check_rank(self, site: str, rank: int) -> None:
        """Raise `ValueError` if ``site`` has fewer components than are shared."""
        most = max((self.shared_counts() or {"": 0}).values())
        if most > rank:
            raise ValueError(
                f"Site {site!r} has {rank} components, fewer than n_shared={most}. "
                f"Use n_shared from 0 to {rank}, or raise n_components."
            )
