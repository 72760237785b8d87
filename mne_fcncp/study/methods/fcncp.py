"""FCNCP as the method of a study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from mne.utils import logger
from pydantic import model_validator

from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.messages import FCNCP_MESSAGES
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.inputs.parameters import NonNegative
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import EXACT_COUPLING, TOTALS, Disclosure
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.study.methods.decomposition import DecompositionMethod
from mne_fcncp.study.methods.measured import Measured
from mne_fcncp.tensors.modes import describe_axis, find_labels, resolve_rank, same_axis

if TYPE_CHECKING:
    import xarray as xr

    from mne_fcncp.decomposition import FCNCP
    from mne_fcncp.tensors.measurement import Measurement

# The key of [measure] that lists the entries of a named mode.
_LISTED_BY = {"channel": "picks", "condition": "conditions"}
# At seconds a round, more than this many take Flower hours.
_MANY_ROUNDS = 500


class Offer(Message):
    """Reply to `Finish`, in place of `Done`: the site has a report to give.

    Without one, a study that has no tests needs no message beyond the fit's.
    """

    meaning = "the site's final fit, and that it gives summaries"

    relative_error: NonNegative


class _OfferingSite(Site):
    def handle(self, request: Message) -> Message:
        reply = super().handle(request)
        return Offer(**dict(reply)) if isinstance(reply, m.Done) else reply


class _StudyCoordinator(Coordinator):
    """A coordinator that knows the axes, and so which site is at fault."""

    def __init__(self, settings: Settings, sites: list[str], axes: dict) -> None:
        super().__init__(settings, sites)
        self._axes, self.offered = axes, False

    @property
    def n_shared(self) -> int:
        return len(self.selection.agreement)

    def findings(self) -> State:
        found = self.selection
        return {
            "p_values": [None if np.isnan(p) else p for p in found.p_values.tolist()],
            "agreement": dict(zip(self.sites, found.agreement.T.tolist(), strict=True)),
        }

    def advance(self, replies: Mapping[str, Message]) -> None:
        super().advance(replies)
        self.offered = any(isinstance(reply, Offer) for reply in replies.values())

    def get_state(self) -> State:
        return super().get_state() | {"offered": self.offered}

    def set_state(self, state: State) -> None:
        super().set_state(state)
        self.offered = state.get("offered", False)

    def check(self, site: str, reply: Message) -> None:
        super().check(
            site, m.Done(**dict(reply)) if isinstance(reply, Offer) else reply
        )
        for mode, axis in getattr(reply, "axes", {}).items():
            found, fixed = np.array(axis), np.array(self._axes[mode])
            if self._axes[mode] is not None and not same_axis(fixed, found, mode):
                raise ProtocolError(
                    f"its {mode} axis has {describe_axis(found)}, and the study "
                    f"file's has {describe_axis(fixed)}"
                )


class FCNCPMethod(DecompositionMethod):
    """The tables ``[measure]`` and ``[model]`` of a study file."""

    fit_messages: ClassVar[MessageSet] = replace(
        FCNCP_MESSAGES, replies=(*FCNCP_MESSAGES.replies, Offer)
    )
    along_modes: ClassVar[str] = (
        "how each pattern (component) in its data varies over these, even if no other "
        "site has it; how well they fit; and the range that its recordings cover"
    )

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

    def _fit_disclosure(self) -> Disclosure:
        extras = [EXACT_COUPLING] if self.model.coupling == "exact" else []
        extras += [TOTALS] * self.has_totals
        return Disclosure(frozenset(self.model.coupled_modes), frozenset(extras))

    def _fit_leader(self, sites: list[str]) -> Coordinator:
        axes = {mode: getattr(self.measure, key) for mode, key in _LISTED_BY.items()}
        axes |= {"frequency": self.measure.freqs, "time": self.measure.times}
        return _StudyCoordinator(self.model, sites, axes)

    def _measure(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> "Measurement":
        from mne_fcncp.tensors.sites import to_measurements

        inputs = {site: subjects}, self.measure.build(), n_jobs
        found = to_measurements(*inputs, folds=bool(self.test))[1][site]
        return found.rearranged(partial(self._in_order, site))

    def _in_order(self, site: str, tensor: "xr.DataArray") -> "xr.DataArray":
        """Put the coupled modes in the study file's order."""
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
        return tensor

    def flower_advice(self) -> str | None:
        """Return a warning, if these settings would take Flower hours."""
        if self.model.max_iter <= _MANY_ROUNDS:
            return None
        return (
            f"The study allows {self.model.max_iter} rounds, and each takes Flower "
            "seconds. Consider max_iter = 40 and local_sweeps = 20 under [model]."
        )

    def _fit_site(
        self, site: str, measured: Measured, consents: bool, n_jobs: int | None
    ) -> Site:
        kind = _OfferingSite if consents and not self.has_totals else Site
        return kind(site, measured.tensor, self.model, n_jobs=n_jobs)

    def _preview_fit(self, fit: Site) -> tuple[list[tuple[Message, str]], State]:
        tensor, modes = fit.tensor, self.model.coupled_modes
        rank = resolve_rank(tensor, self.model.rank_of(fit.name), "")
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
        replies.append(
            (blank(Offer if isinstance(fit, _OfferingSite) else m.Done), "once")
        )
        listed = [0.0] * max(counts.values())
        return replies, {
            "maps": np.zeros((len(listed), tensor.sizes["channel"])),
            **dict.fromkeys(["peak_channels", "one_subject"], listed),
            "figures": {"restart_stability": listed, "resample_stability": listed},
        }

    def _model(self, leader: Any, sites: Sequence[Any]) -> "FCNCP":
        from mne_fcncp.decomposition import FCNCP

        measure = self.measure.build()
        model = FCNCP(measure=measure, **self.model.to_parameters())
        model._adopt(self.model, measure, leader, sites)
        if not model.converged_:
            logger.warning(
                f"The study did not converge in {model.n_rounds_} rounds. Raise "
                "max_iter, local_sweeps or tol under [model] in the study file."
            )
        return model
