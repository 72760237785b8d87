"""The settings of a run, on which every site and the coordinator agree."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

Positive = Annotated[int, Field(ge=1)]
Count = Annotated[int, Field(ge=0)]
Rank = Positive | Literal["pca"]

# Modes with an entry per person or trial. They are never coupled.
PERSONAL_MODES = ("subject", "trial")


class Settings(BaseModel):
    """The parameters of `mne_fcncp.FCNCP` that define the model, checked.

    Modes are named by text here: mode 0 of a plain array is ``"0"``.
    """

    model_config = ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )

    n_components: Rank | dict[str, Rank] = 8
    n_shared: Count | dict[str, Count] | Literal["auto"] = "auto"
    coupled_modes: Annotated[list[str], Field(min_length=1)] = ["frequency", "time"]
    coupling: Literal["elastic", "exact"] = "elastic"
    rho: Annotated[float, Field(gt=0)] = 0.1
    alpha: Annotated[float, Field(gt=0)] | None = None
    sparsity: dict[str, Annotated[float, Field(ge=0, lt=1)]] = {}
    n_init: Positive = 4
    n_resamples: Count = 0
    local_sweeps: Positive = 1
    compression: Positive | None = None
    max_iter: Positive = 2000
    tol: Annotated[float, Field(ge=0)] = 1e-8
    random_state: Count = 0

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
