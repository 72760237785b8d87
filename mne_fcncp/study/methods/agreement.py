"""Agreeing on the axes that a study file leaves out, before anyone measures.

Sites tell the limits of their recordings, the coordinator applies the measure's own
rule, and sites measure on the result. An ERSP's baseline counts among the axes.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Annotated, Any

import mne
import numpy as np
from mne.utils import logger
from pydantic import Field

from mne_fcncp.inputs.filters import common_band, with_band
from mne_fcncp.inputs.parameters import NonNegative, Positive
from mne_fcncp.inputs.subjects import site_prefix
from mne_fcncp.messaging.checkpoint import require_unchanged
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import SAMPLING_RATE, Disclosure
from mne_fcncp.messaging.procedure import Phase, Procedure, ask
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.study.methods.base import Prepared
from mne_fcncp.study.methods.measure_table import MAX_POINTS, MeasureTable, as_lines
from mne_fcncp.tensors.axes import HIGHEST, LOWEST
from mne_fcncp.tensors.recordings import Outline

# Stands in for a site's sampling rate, in Hz. It only sets what counts as "within a
# sample", and the site checks the result against its own.
_RATE = 250.0

Values = Annotated[list[float | None], Field(min_length=1, max_length=MAX_POINTS)]


class ShowLimits(Message):
    """Asks for the site's `Limits`."""


class EpochLimits(Message):
    """The window that all epochs have, the shortest duration, and frequencies in Hz."""

    start: float
    stop: float
    duration: NonNegative
    lowest: NonNegative
    highest: NonNegative


class TfrAxes(Message):
    """The axes of some of a site's TFRs, and whether they are baseline-corrected."""

    freqs: Annotated[list[float], Field(min_length=1)]
    times: Annotated[list[float], Field(min_length=1)]
    corrected: bool


class Limits(Message):
    """Reply to `ShowLimits`. It has ``sfreq`` only if the study file leaves it out."""

    meaning = "the times and frequencies that all of the site's recordings allow"

    epochs: EpochLimits | None
    tfrs: list[TfrAxes]
    sfreq: Positive | None


class UseAxes(Message):
    """The values of the keys that the study file leaves out."""

    axes: dict[str, Values | Positive | None]


class OnAxes(Message):
    """Reply to `UseAxes`."""

    meaning = "whether the site has measured on the agreed axes"

    agreed: bool


def axes_disclosure(has_sfreq: bool) -> Disclosure:
    """Return what `Limits` gives away."""
    modes = frozenset(["frequency", "time"])
    return Disclosure(modes, frozenset([SAMPLING_RATE] if has_sfreq else []))


def _disclose(request: Message, reply: Message) -> Disclosure:
    if isinstance(reply, Limits):
        return axes_disclosure(reply.sfreq is not None)
    return Disclosure()


AXES_MESSAGES = MessageSet((ShowLimits, UseAxes), (Limits, OnAxes), OnAxes, _disclose)


def limits_of(table: MeasureTable, outlines: Sequence[Outline]) -> Limits:
    """Sum up a site's recordings."""
    epochs, sfreq = None, None
    if signals := [one for one in outlines if one.freqs is None]:
        # Frequencies are told only as far as the default axis would show them.
        highpass, lowpass = common_band(one.info for one in signals)
        ceiling = min(lowpass, *(one.info["sfreq"] / 3 for one in signals))
        ceiling = min(ceiling, HIGHEST) if highpass < HIGHEST else ceiling
        epochs = EpochLimits(
            start=float(max(one.times[0] for one in signals)),
            stop=float(min(one.times[-1] for one in signals)),
            duration=float(min(np.ptp(one.times) for one in signals)),
            lowest=math.ceil(round(max(highpass, LOWEST), 4)),
            highest=math.floor(round(ceiling, 4)),
        )
        if "sfreq" in table.left_out:
            sfreq = max(one.info["sfreq"] for one in signals)
    tfrs = {
        (*one.freqs, *one.times, one.corrected): TfrAxes(
            freqs=one.freqs.tolist(), times=one.times.tolist(), corrected=one.corrected
        )
        for one in outlines
        if one.freqs is not None
    }
    return Limits(epochs=epochs, tfrs=list(tfrs.values()), sfreq=sfreq)


def agree(table: MeasureTable, limits: Mapping[str, Limits]) -> State:
    """Return the values of the keys that ``table`` leaves out."""
    outlines = [o for s, own in limits.items() for o in _stand_ins(s, own, table)]
    axes = table.suiting(outlines)
    if "sfreq" in axes:
        rates = [own.sfreq for own in limits.values() if own.sfreq]
        axes["sfreq"] = max(rates, default=None)
    return axes


def _stand_ins(site: str, limits: Limits, table: MeasureTable) -> Iterator[Outline]:
    """Yield outlines that have a site's limits, and so lead to the same defaults."""
    who = SimpleNamespace(where=site_prefix(site), name=f"site {site!r}")
    unknown: Any = dict.fromkeys(field.name for field in fields(Outline))
    blank = Outline(**unknown | {"subject": who, "info": mne.create_info(1, _RATE)})
    for tfr in limits.tfrs:
        freqs, times = np.array(tfr.freqs), np.array(tfr.times)
        yield replace(blank, freqs=freqs, times=times, corrected=tfr.corrected)
    if own := limits.epochs:
        top = max(own.lowest, own.highest, *(table.build().freqs or []))
        info = mne.create_info(1, max(_RATE, 3 * top))
        n_times = math.ceil(own.duration * info["sfreq"]) + 1
        latest = np.linspace(own.start, own.start + own.duration, n_times)
        earliest = np.linspace(own.stop - own.duration, own.stop, n_times)
        yield replace(blank, times=latest, info=with_band(info, (own.lowest, np.inf)))
        yield replace(blank, times=earliest, info=with_band(info, (0, own.highest)))


def _advice(sites: Sequence[str], axes: State) -> str:
    return (
        f"The sites {list(sites)} have measured in advance, on other axes than those "
        "that suit all sites. Put these lines under [measure] in every kit's study "
        f"file, and prepare each site again.\n\n{as_lines(axes)}\n\n"
    )


class AxesCoordinator(Procedure):
    """The first stage of a study. Once it is over, it has the agreed ``axes``."""

    def __init__(self, table: MeasureTable, sites: Sequence[str]) -> None:
        self._table = table
        self.axes: State = {}
        super().__init__(sites)

    def phases(self) -> Iterator[Phase]:
        """Yield the two exchanges."""
        limits = yield from ask(ShowLimits(), Limits)
        if not self.axes:  # a resumed run keeps its own
            self.axes = agree(self._table, limits)
            logger.info(f"The sites measure with:\n{as_lines(self.axes)}")
        replies = yield from ask(UseAxes(axes=self.axes), OnAxes)
        if others := [site for site, reply in replies.items() if not reply.agreed]:
            raise ValueError(_advice(others, self.axes))

    def get_state(self) -> State:
        """Return all that is needed to go on."""
        return super().get_state() | {"axes": self.axes}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        self.axes = state["axes"]
        super().set_state(state)


class AgreeingSite:
    """A site that agrees on the axes, and then passes each request to ``prepared``.

    ``prepare`` measures on the axes that it is given. A site that has measured
    already, as for Flower, comes with the ``axes`` that it used.
    """

    def __init__(
        self,
        name: str,
        limits: Limits,
        prepare: Callable[[State], Prepared],
        axes: State | None = None,
    ) -> None:
        self._name, self.limits, self._prepare = name, limits, prepare
        self.axes = axes
        self.prepared: Any = None if axes is None else prepare(axes)
        self._agreed = False

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        if self._agreed:
            return self.prepared.participant.handle(request)
        if isinstance(request, ShowLimits):
            return self.limits
        if not isinstance(request, UseAxes):
            raise ProtocolError("The axes are not agreed yet.")
        self._measure(request.axes)
        self._agreed = self.axes == request.axes
        if not self._agreed:
            logger.warning(_advice([self._name], request.axes))
        return OnAxes(agreed=self._agreed)

    def _measure(self, axes: State) -> None:
        if self.prepared is None:
            self.prepared, self.axes = self._prepare(axes), axes

    def _identity(self) -> State:
        return {"the axes": self.axes, **self.prepared.data}

    def get_state(self) -> State:
        """Return all that is needed to go on, and what must not change meanwhile."""
        if not self._agreed:
            return {}
        site = self.prepared.participant
        return {"identity": self._identity(), "site": site.get_state()}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        if state:
            self._measure(state["identity"]["the axes"])
            require_unchanged(state["identity"], self._identity(), "the run")
            self.prepared.participant.set_state(state["site"])
        self._agreed = bool(state)
