"""Labelled maps and waveforms as MNE's own objects."""

import mne
import numpy as np
import xarray as xr


def as_tfr(
    maps: xr.DataArray, info: mne.Info | None, nave: int, comment: str
) -> mne.time_frequency.AverageTFR:
    """Return maps by channel, frequency and time, without the channels of NaN."""
    maps = maps.dropna("channel", how="all").transpose("channel", "frequency", "time")
    return mne.time_frequency.AverageTFRArray(
        _info_of(maps, info),
        maps.to_numpy().copy(),
        maps["time"].to_numpy().copy(),
        maps["frequency"].to_numpy().copy(),
        nave=nave,
        comment=comment,
    )


def as_evoked(
    erps: xr.DataArray, info: mne.Info | None, nave: int, comment: str
) -> mne.Evoked:
    """Return waveforms by channel and time, without the channels of NaN."""
    erps = erps.dropna("channel", how="all").transpose("channel", "time")
    evoked = mne.EvokedArray(
        erps.to_numpy().copy(),
        _info_of(erps, info),
        comment=comment,
        nave=nave,
        verbose=False,
    )
    # Unlike tmin, this allows a start that is no whole number of samples from zero.
    return evoked.shift_time(float(erps["time"][0]), relative=False)


def _info_of(values: xr.DataArray, info: mne.Info | None) -> mne.Info:
    """Describe the channels of ``values``, at the rate of its times."""
    names, times = list(map(str, values["channel"].values)), values["time"].to_numpy()
    sfreq = (
        float(np.round((len(times) - 1) / np.ptp(times), 6)) if times[1:].size else 1
    )
    if info is None:
        return mne.create_info(names, sfreq, "eeg", verbose=False)
    picked = mne.pick_info(info, [*map(info.ch_names.index, names)], verbose=False)
    rate = {"sfreq": sfreq, "lowpass": min(picked["lowpass"], sfreq / 2)}
    return mne.Info.from_json_dict(picked.to_json_dict() | rate)
