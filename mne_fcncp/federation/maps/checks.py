"""A site's settings, and its lag behind the others once the averages are known."""

import numpy as np

from mne_fcncp.federation.maps.site import MapsSite
from mne_fcncp.tensors.modes import find_labels
from mne_fcncp.tensors.settings import RecordingSettings
from mne_fcncp.tensors.site_checks import Row, site_lag, site_row


def own_row(settings: RecordingSettings, maps: MapsSite | None) -> Row:
    """Return a site's row of the table. Its lag needs a finished average of ERPs."""
    if maps is None or not (average := maps.average()) or not (cap := maps.axes.cap):
        return site_row(settings)
    (cohort, found), axes = average, maps.axes
    adding = {site: own for site, own in axes.sites.items() if own.cap}
    channels = np.all([axes.channels[site] >= 0 for site in adding], axis=0)
    if found is None or found.erps is None:
        return site_row(settings, int(channels.sum()))
    has = [find_labels(axes.conditions, own.conditions) >= 0 for own in adding.values()]
    conditions = np.all(has, axis=0)
    conditions |= not conditions.any()

    def over_groups(by_cell: np.ndarray) -> np.ndarray:
        shape = len(channels), len(conditions), cohort.columns.shape[1], -1
        by_condition = by_cell.reshape(shape).sum(axis=2).swapaxes(0, 1)
        return by_condition[conditions][:, channels]

    own = [cohort.of(cohort.erps, c)[:, channels, 0] for c in cohort.conditions]
    lag = site_lag(
        np.stack(own, axis=1)[:, conditions],
        over_groups(found.erps.sums),
        over_groups(found.erps.counts)[..., 0],
        axes.samples,
        np.array(cap.types)[channels].tolist(),
    )
    return site_row(settings, int(channels.sum()), lag)
