"""FCNCP as the method of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from mne.utils import logger
from pydantic import model_validator

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.messages import EXACT_COUPLING, FCNCP_MESSAGES
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure
from mne_fcncp.messaging.protocol import Message, ProtocolError
from mne_fcncp.study.methods.decomposition import DecompositionMethod, Measured
from mne_fcncp.tensors.modes import describe_axis, find_labels, resolve_rank, same_axis

if TYPE_CHECKING:
    from mne_fcncp.decomposition import FCNCP

# The key of [measure] that lists the entries of a named mode.
_LISTED_BY = {"channel": "picks", "condition": "conditions"}
# At seconds a round, more than this many take Flower hours.
_MANY_ROUNDS = 500


class _StudyCoordinator(Coordinator):
    """A coordinator that knows the axes, and so which site is at fault."""

    def __init__(self, settings: Settings, sites: list[str], axes: dict) -> None:
        super().__init__(settings, sites)
        self._axes = axes

    def check(self, site: str, reply: Message) -> None:
        super().check(site, reply)
        for mode, axis in getattr(reply, "axes", {}).items():
            found, fixed = np.array(axis), np.array(self._axes[mode])
            if not same_axis(fixed, found, mode):
                raise ProtocolError(
                    f"its {mode} axis has {describe_axis(found)}, and the study "
                    f"file's has {describe_axis(fixed)}"
                )


class FCNCPMethod(DecompositionMethod):
    """The tables ``[measure]`` and ``[model]`` of a study file."""

    message_set: ClassVar[MessageSet] = FCNCP_MESSAGES

    model: Settings

    @model_validator(mode="after")
    def _check_modes(self) -> Self:
        modes = self.measure.modes
        for key in ("coupled_modes", "sparsity"):
            for mode in set(getattr(self.model, key)).difference(modes):
                raise ValueError(
                    f"model.{key}: the measure has no mode {mode!r}. Its modes are "
                    f"{modes}"
                )
        for mode, key in _LISTED_BY.items():
            listed = isinstance(getattr(self.measure, key), list)
            if mode in self.model.coupled_modes and not listed:
                raise ValueError(
                    f"measure.{key}: the {mode} mode is coupled, so list the names "
                    "that all sites use"
                )
        return self

    def disclosure(self) -> Disclosure:
        """Return all that a site will give away, to check before any work."""
        extras = [EXACT_COUPLING] if self.model.coupling == "exact" else []
        return Disclosure(frozenset(self.model.coupled_modes), frozenset(extras))

    def lead(self, sites: list[str]) -> Coordinator:
        """Return a new coordinator, or raise `ValueError` if the sites do not suit."""
        axes = {mode: getattr(self.measure, key) for mode, key in _LISTED_BY.items()}
        axes |= {"frequency": self.measure.freqs, "time": self.measure.times}
        return _StudyCoordinator(self.model, sites, axes)

    def measure_site(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> Measured:
        """Return the site's tensor, its coupled modes in the study file's order."""
        from mne_fcncp.tensors.sites import to_tensors

        tensor = to_tensors({site: subjects}, self.measure.build(), n_jobs)[1][site]
        for mode in _LISTED_BY.keys() & set(self.model.coupled_modes):
            key = _LISTED_BY[mode]
            names = getattr(self.measure, key)
            order = find_labels(names, tensor[mode].values, mode)
            if lacking := np.array(names)[order < 0].tolist():
                raise ValueError(
                    f"Site {site!r}: the {mode} mode is coupled, and {lacking} of "
                    f"measure.{key} are not names that every subject here has in good "
                    'order. Remove them from the study file, or set missing = "mask".'
                )
            tensor = tensor.isel({mode: order})
        return Measured(tensor)

    def flower_advice(self) -> str | None:
        """Return a warning, if these settings would take Flower hours."""
        if self.model.max_iter <= _MANY_ROUNDS:
            return None
        return (
            f"The study allows {self.model.max_iter} rounds, and each takes Flower "
            "seconds. Consider max_iter = 40 and local_sweeps = 20 under [model]."
        )

    def _fitter(self, site: str, data: Measured, n_jobs: int | None) -> Site:
        return Site(site, data.tensor, self.model, n_jobs=n_jobs)

    def preview(self, participant: Site) -> list[tuple[Message, str]]:
        """Return a stand-in for each kind of reply, and how often it is sent."""
        tensor, modes = participant.tensor, self.model.coupled_modes
        rank = resolve_rank(tensor, self.model.rank_of(participant.name), "")
        counts = self.model.shared_counts()
        note = "" if counts else " (at most; the number of shared components is found)"
        counts = counts or dict.fromkeys(modes, rank)

        def profiles(rows: dict[str, int]) -> dict[str, np.ndarray]:
            return {mode: np.zeros((rows[mode], tensor.sizes[mode])) for mode in modes}

        def blank(kind: type[Message], **arrays: Any) -> Message:
            fields: dict[str, Any] = dict.fromkeys(kind.model_fields, 0.0) | arrays
            return kind.model_construct(**fields)

        axes = {mode: tensor[mode].values.tolist() for mode in modes}
        every = profiles(dict.fromkeys(modes, rank))
        exact = self.model.coupling == "exact"
        rounds = f"each round{note}"
        replies = [
            (
                blank(m.Candidates, profiles=every, axes=axes),
                "once, for all components, private ones included",
            ),
            (
                blank(m.Upload, profiles=profiles(counts)),
                f"once{note}" if exact else rounds,
            ),
        ]
        for mode, product in profiles(counts).items() if exact else ():
            gram = np.zeros((len(product), len(product)))
            terms = blank(m.Contribution, product=product, gram=gram)
            replies.append((terms, f"for {mode}, {rounds}"))
        return [*replies, (blank(m.Done), "once")]

    def result(
        self, *, leader: Coordinator | None = None, participant: Site | None = None
    ) -> "FCNCP":
        """Return the model that a finished coordinator or site knows of."""
        from mne_fcncp.decomposition.fcncp import model_of_run

        sites = [] if participant is None else [participant]
        model = model_of_run(self.model, self.measure.build(), leader, sites)
        if not model.converged_:
            logger.warning(
                f"The study did not converge in {model.n_rounds_} rounds. Raise "
                "max_iter, local_sweeps or tol under [model] in the study file."
            )
        return model
