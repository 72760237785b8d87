"""The axes that the sites' maps have in common. Every party finds them for itself."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mne_fcncp.federation.effects.design import all_conditions
from mne_fcncp.federation.joint.caps import Cap, common_cap
from mne_fcncp.federation.maps.messages import MapAxes
from mne_fcncp.inputs.electrodes import match_caps
from mne_fcncp.tensors.erp import common_times
from mne_fcncp.tensors.modes import describe_axis, same_axis


@dataclass(frozen=True)
class CommonAxes:
    """The electrodes that two sites or more have, and all conditions.

    By site, ``channels`` has the place on its own cap of each common electrode, or -1.
    ``samples``, the times of the ERPs, are empty unless every site has some.
    """

    sites: dict[str, MapAxes]
    cap: Cap | None
    channels: dict[str, np.ndarray]
    conditions: list[str]
    samples: np.ndarray

    @property
    def measured(self) -> MapAxes:
        """What any site says of the measure, which is the same for all."""
        return next(iter(self.sites.values()))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of channels, frequencies and times."""
        n_channels = len(self.cap.names) if self.cap else 0
        return n_channels, len(self.measured.freqs), len(self.measured.times)


def common_axes(sites: Mapping[str, MapAxes]) -> CommonAxes:
    """Return the common axes, or raise `ValueError` if the sites' measures differ."""
    sites = dict(sorted(sites.items()))
    _check_measures(sites)
    adding = {site: own for site, own in sites.items() if own.cap}
    caps = [own.cap for own in adding.values() if own.cap]
    caps *= 2 if len(caps) == 1 else 1  # a single site has its whole cap in common
    matching = match_caps(caps)
    numbers = {site: number for number, site in enumerate(adding)}
    channels = {
        site: np.array(
            [e.get(numbers.get(site, -1), -1) for e in matching.members], int
        )
        for site in sites
    }
    axes = [np.array(own.samples) for own in adding.values()]
    return CommonAxes(
        sites,
        common_cap(caps, matching) if matching.members else None,
        channels,
        all_conditions(own.conditions for own in adding.values()),
        common_times(axes) if axes and all(map(len, axes)) else np.empty(0),
    )


def _check_measures(sites: Mapping[str, MapAxes]) -> None:
    (first, usual), *others = sites.items()
    for site, own in others:
        pair = f"The sites {first!r} and {site!r} differ in their"
        if (own.measure, own.signed) != (usual.measure, usual.signed):
            raise ValueError(
                f"{pair} measure: {usual.measure!r} against {own.measure!r}. Make the "
                "tensors in the same way, or pass the recordings."
            )
        for key in ("freqs", "times"):
            one, other = np.array(getattr(usual, key)), np.array(getattr(own, key))
            if not same_axis(one, other):
                raise ValueError(
                    f"{pair} {key}: {describe_axis(one, key)} against "
                    f"{describe_axis(other, key)}. Make the tensors with "
                    "site_tensors, or pass the recordings."
                )
