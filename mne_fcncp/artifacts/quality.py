"""Measures of how well a recording was cleaned."""

from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
import pandas as pd

from mne_fcncp.artifacts import recordings
from mne_fcncp.artifacts.recordings import Recording
from mne_fcncp.inputs.channels import channel_groups, good_channels
from mne_fcncp.inputs.subjects import preloaded


def relative_rmse(
    reference: Recording, cleaned: Recording, *, picks: Any = None
) -> float:
    """Compute the root mean square of the error over that of the reference.

    Channels of one type are pooled, and the types' figures are averaged.

    Parameters
    ----------
    reference : mne.io.Raw | mne.Epochs | mne.Evoked
        The known artifact-free recording.
    cleaned : mne.io.Raw | mne.Epochs | mne.Evoked
        Its estimate, with the same samples. Bad segments of either are left out.
    picks : str | array-like | slice | None
        Channels of ``reference``, as in MNE; None takes the data channels. Those that
        are bad in either recording are left out.

    Returns
    -------
    float
        0 for a perfect estimate, and 1 for an estimate of all zeros.
    """
    pair = _Pair(reference, cleaned, picks)
    error, power = np.sum([[_energy(a - b), _energy(a)] for a, b in pair], axis=0)
    ratios = []
    for kind, members in channel_groups(pair.info).items():
        if not power[members].any():
            raise ValueError(
                f"The reference is zero in all {kind} channels, so no error is "
                "relative to it. Leave them out with picks."
            )
        ratios.append(np.sqrt(error[members].sum() / power[members].sum()))
    return float(np.mean(ratios))


def correlation(
    reference: Recording, cleaned: Recording, *, picks: Any = None
) -> pd.Series:
    """Compute Pearson's correlation of each channel with its reference.

    Parameters
    ----------
    reference : mne.io.Raw | mne.Epochs | mne.Evoked
        The artifact-free recording or, where that is unknown, the original.
    cleaned : mne.io.Raw | mne.Epochs | mne.Evoked
        The cleaned one, with the same samples. Bad segments of either are left out.
    picks : str | array-like | slice | None
        Channels of ``reference``, as in MNE; None takes the data channels. Those that
        are bad in either recording are left out.

    Returns
    -------
    pandas.Series
        The correlation by channel name; NaN for a constant channel.
    """
    pair = _Pair(reference, cleaned, picks)
    first, second, cross = pair.scatter()
    return pair.ratio(cross, np.sqrt(first) * np.sqrt(second), "correlation").clip(
        -1, 1
    )


def power_change(
    reference: Recording, cleaned: Recording, *, picks: Any = None
) -> pd.Series:
    """Compute by how much each channel's power about its mean has changed.

    Parameters
    ----------
    reference : mne.io.Raw | mne.Epochs | mne.Evoked
        The recording before cleaning.
    cleaned : mne.io.Raw | mne.Epochs | mne.Evoked
        The cleaned one, with the same samples. Bad segments of either are left out.
    picks : str | array-like | slice | None
        Channels of ``reference``, as in MNE; None takes the data channels. Those that
        are bad in either recording are left out.

    Returns
    -------
    pandas.Series
        Percent by channel name, negative where power was removed; NaN for a channel
        that is constant in the reference.
    """
    pair = _Pair(reference, cleaned, picks)
    before, after, _ = pair.scatter()
    return pair.ratio(100 * (after - before), before, "power_change")


class _Pair:
    """Two recordings' good samples, as matching chunks."""

    def __init__(self, reference: Recording, cleaned: Recording, picks: Any) -> None:
        recordings.check_recording(reference, "reference")
        recordings.check_recording(cleaned, "cleaned")
        self.both = [preloaded(reference), preloaded(cleaned)]
        if len(set(extents := [_extent(inst) for inst in self.both])) > 1:
            raise ValueError(
                f"reference is {extents[0]}, and cleaned is {extents[1]}. Compare "
                "recordings that have the same samples."
            )
        names = [reference.ch_names[i] for i in good_channels(reference.info, picks)]
        remedy = "Both reference and cleaned need it; or leave it out with picks."
        indices = np.array(
            [recordings.locate(i.info, names, remedy) for i in self.both]
        )
        bads = cleaned.info["bads"]
        self.picks = indices[:, [cleaned.ch_names[i] not in bads for i in indices[1]]]
        self.spans = recordings.common_spans(*map(recordings.find_spans, self.both))
        if not (self.picks.size and self.spans):
            raise ValueError(
                "reference and cleaned have no channel and sample that is good in "
                "both. Check picks, info['bads'] and the annotations."
            )
        self.info = mne.pick_info(reference.info, self.picks[0], verbose=False)

    def __iter__(self) -> Iterator[np.ndarray]:
        for part in recordings.chunks(self.spans, self.picks.size):
            both = zip(self.both, self.picks, strict=True)
            yield np.array([recordings.read_finite(i, p, part) for i, p in both])

    def scatter(self) -> np.ndarray:
        """Return the sums of squares about the means, and the sum of products."""
        # Sums about the first sample lose nothing to an offset, and a constant gives 0.
        origin, n = next(iter(self))[:, :, :1].copy(), sum(map(len, self.spans))
        sums, products = np.zeros(self.picks.shape), np.zeros((2, *self.picks.shape))
        for chunk in self:
            chunk -= origin
            sums += chunk.sum(axis=2)
            products += np.einsum("act,bct->abc", chunk, chunk)
        products -= sums[:, None] * sums / n
        return products[[0, 1, 0], [0, 1, 1]]

    def ratio(self, top: np.ndarray, bottom: np.ndarray, name: str) -> pd.Series:
        """Return a quotient by channel, NaN where ``bottom`` is zero."""
        index = pd.Index(self.info.ch_names, name="channel")
        return pd.Series(top / np.where(bottom > 0, bottom, np.nan), index, name=name)


def _extent(inst: Recording) -> str:
    samples = f"{len(inst.times)} samples at {inst.info['sfreq']:g} Hz"
    if isinstance(inst, mne.BaseEpochs):
        return f"{len(inst)} epochs of {samples}"
    return f"{'an Evoked' if isinstance(inst, mne.Evoked) else 'a Raw'} of {samples}"


def _energy(data: np.ndarray) -> np.ndarray:
    return np.einsum("ct,ct->c", data, data)
