"""A site: it keeps its subjects' maps, and gives their sums where no cell is small."""

from functools import cached_property

import numpy as np

from mne_fcncp.federation.effects.cells import safe_electrodes
from mne_fcncp.federation.effects.part import Part
from mne_fcncp.federation.effects.site import EffectsSite
from mne_fcncp.federation.joint.caps import Cap
from mne_fcncp.federation.maps import messages as m
from mne_fcncp.federation.maps.axes import CommonAxes, common_axes
from mne_fcncp.federation.maps.cohort import Cohort
from mne_fcncp.federation.maps.procedure import Found, Outcome, Run, sum_maps
from mne_fcncp.inputs.channels import quoted
from mne_fcncp.messaging.codec import same_content
from mne_fcncp.messaging.fields import check_shapes
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.sums import Terms, Totals
from mne_fcncp.tensors.erp import on_times
from mne_fcncp.tensors.labelled import is_signed, tensor_info
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.modes import axis_of, find_labels, plain_axis
from mne_fcncp.tensors.subject_maps import subject_maps


class MapsSite:
    """One site's side of the averages and maps: a state machine.

    Their subjects are those that ``effects`` settles for all tests together. At the
    end it has the common ``axes`` and the ``outcome``.
    """

    def __init__(self, effects: EffectsSite, measurement: Measurement) -> None:
        self._effects, self._measurement = effects, measurement
        self._maps = subject_maps(measurement, effects.name or None)
        is_averaged = any(test.kind == "average" for test in effects.tests)
        self._erps = measurement.erp if is_averaged else None
        self._sites: dict[str, m.MapAxes] = {}
        self._totals: list[Totals] = []

    @cached_property
    def _has(self) -> np.ndarray:
        """Which electrodes each subject has in all of its conditions."""
        whole = np.isfinite(self._maps.values.sum(axis=(3, 4)))
        if self._erps is not None:
            whole &= np.isfinite(self._erps.values.sum(axis=3))
        return (whole | ~self._effects.sample.usable[..., None]).all(axis=1)

    def _mapped(self) -> list[Part]:
        return [part for part in self._effects.parts if part.variables.test.has_maps]

    @cached_property
    def _given(self) -> np.ndarray:
        """What of `_has` enters the sums. An electrode is in all maps, or in none."""
        parts, mapped = self._effects.parts, [p for p in self._mapped() if p.rows.any()]
        if not mapped:
            return np.zeros_like(self._has)
        of_all, of_maps = (
            np.hstack([p.variables.own_design() * p.rows[:, None] for p in own])
            for own in (parts, mapped)
        )
        given = safe_electrodes(of_all, of_maps, self._has, self._effects.min_cell)
        return given & np.all([given[p.rows].any(axis=0) for p in mapped], axis=0)

    def _held_back(self) -> np.ndarray:
        """Mark the electrodes at which some of the subjects' data stay out."""
        rows = np.any([part.rows for part in self._mapped()], axis=0)
        return (self._has != self._given)[rows].any(axis=0)

    def own_axes(self) -> m.MapAxes:
        """Return what the site tells of its maps, under its name."""
        maps, cap = self._maps, None
        samples: list[float] = []
        if (offered := self._given.any(axis=0)).any():
            names = axis_of(maps, "channel")[offered].astype(str).tolist()
            cap = Cap.of(names, tensor_info(maps.isel(channel=offered)))
            samples = [] if self._erps is None else self._erps["time"].values.tolist()
        sample = self._effects.sample
        averaged = np.zeros(len(sample.conditions), bool)
        for part in self._mapped():
            if part.variables.test.kind == "average":
                averaged = sample.usable[part.rows].any(axis=0)
        return m.MapAxes.model_validate(
            {
                "cap": cap,
                "rare": bool(self._held_back().any()),
                "conditions": np.array(sample.conditions)[averaged].tolist(),
                "freqs": plain_axis(maps, "frequency"),
                "times": plain_axis(maps, "time"),
                "samples": samples,
                "measure": str(maps.attrs.get("measure", "")),
                "signed": is_signed(maps),
            }
        )

    def withheld(self) -> list[str]:
        """Return a few words on the electrodes that would make a small cell."""
        names = axis_of(self._maps, "channel")[self._held_back()].tolist()
        return [f"some or all subjects' {quoted(names)} from maps"] * bool(names)

    def preview(self) -> list[tuple[Message, str]]:
        """Return a stand-in for each kind of reply, and how often it is sent."""
        _, n_conditions, n_channels, *rest = self._maps.shape
        zeros = np.zeros((n_channels, n_conditions, *rest))
        return [
            (self.own_axes(), f"once ({m.MapAxes.meaning})"),
            (
                Terms(bounded={"sums": zeros, "squares": zeros}),
                f"for each group, and likewise for ERPs and tests ({m.AddOn.meaning})",
            ),
            (m.Kept(), f"once ({m.Kept.meaning})"),
        ]

    def handle(self, request: Message) -> Message:
        """Answer, or raise `ProtocolError` and stay unchanged."""
        is_first = self._effects.outcome is not None and not self._sites
        match request:
            case m.ShowMaps() if is_first:
                return self.own_axes()
            case m.BeginMaps() if is_first:
                told = request.sites.get(self._effects.name)
                if not same_content(told, self.own_axes()):
                    raise ProtocolError("It lacks the axes that this site described.")
                self._sites = request.sites
            case m.AddOn() if self._sites and self.outcome is None:
                check_shapes(request.totals, self._run.shapes)
                self._run.advance(request.totals)
                self._totals.append(request.totals)
            case _:
                raise ProtocolError(
                    f"The request {type(request).__name__} is not due now."
                )
        return self._run.terms if self.outcome is None else m.Kept()

    @cached_property
    def axes(self) -> CommonAxes:
        """The axes of all sites, once they are told."""
        return common_axes(self._sites)

    @property
    def outcome(self) -> Outcome | None:
        """The totals, once all are known."""
        return self._run.outcome if self._sites else None

    @cached_property
    def _run(self) -> Run:
        """The procedure, which after a restart is taken through the totals so far."""
        effects = self._effects
        pairs = zip(effects.parts, effects.outcome.plans, strict=True)
        mapped = [(part, plan) for part, plan in pairs if part.variables.test.has_maps]
        tests = [part.variables.test for part, _ in mapped]
        cohorts = [self._cohort(part, plan.basis != "tensor") for part, plan in mapped]
        run = Run(sum_maps(tests, cohorts, silent=not effects.summaries))
        for totals in self._totals:
            run.advance(totals)
        return run

    def average(self) -> tuple[Cohort, Found | None] | None:
        """Return the site's part in the averages and their totals, if there are any."""
        assert self.outcome is not None
        for part, found in zip(self._mapped(), self.outcome.found, strict=True):
            if part.variables.test.kind == "average":
                return self._cohort(part, unclipped=False), found
        return None

    def _cohort(self, part: Part, unclipped: bool) -> Cohort:
        variables, axes = part.variables, self.axes
        test, rows = variables.test, part.rows
        n_groups, common = len(test.groups(part.levels)), axes.channels[self.name]
        one_group = test.kind == "map" and test.has_groups and n_groups < 2
        if one_group or not rows.any() or (common < 0).all():
            return Cohort.empty(axes, n_groups)
        offered = np.flatnonzero(self._given.any(axis=0))
        channels = np.where(common < 0, -1, offered[common])
        weights = np.zeros(self._maps.shape[1])
        weights[variables.places] = variables.weights[:, 0]
        columns = variables.design(part.levels, rows)
        if test.kind == "average":
            columns = part.groups() if test.column else np.ones((rows.sum(), 1))
        elif not test.within:  # the site's own intercept
            columns = np.column_stack([np.ones(rows.sum()), columns])
        erps = np.empty((*self._maps.shape[:3], 0))
        if self._erps is not None and test.kind == "average" and len(axes.samples):
            erps = on_times(self._erps.values, self._erps["time"].values, axes.samples)
        maps = self._maps
        if unclipped:
            maps = subject_maps(self._measurement, self.name, unclipped=True)
        return Cohort(
            axes,
            maps.values,
            erps[..., None, :],
            find_labels(axes.conditions, self._effects.sample.conditions),
            channels,
            np.flatnonzero(rows),
            self._given[rows][:, channels] & (channels >= 0),
            columns,
            weights,
        )

    @property
    def name(self) -> str:
        """The site's name."""
        return self._effects.name

    def get_state(self) -> State:
        """Return all that is needed to go on, except the site's data."""
        return {"sites": self._sites, "totals": list(self._totals)}

    def set_state(self, state: State) -> None:
        """Go on from a state that `get_state` returned."""
        told = state["sites"].items()
        self._sites = {site: m.MapAxes.model_validate(own) for site, own in told}
        self._totals = list(state["totals"])
        for derived in ("axes", "_given", "_run"):
            vars(self).pop(derived, None)
