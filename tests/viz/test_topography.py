import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from matplotlib.text import Text

from mne_fcncp.inputs.channels import channel_groups
from mne_fcncp.viz.style import literal
from mne_fcncp.viz.topography import plot_topography


@pytest.fixture
def cap():
    montage = mne.channels.make_standard_montage("biosemi32")
    return mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)


@pytest.fixture
def ax():
    return plt.subplots()[1]


def test_channel_groups_follow_first_appearance():
    groups = channel_groups(mne.create_info(4, 100, ["mag", "eeg", "mag", "grad"]))
    assert [(kind, list(i)) for kind, i in groups.items()] == [
        ("mag", [0, 2]),
        ("eeg", [1]),
        ("grad", [3]),
    ]


@pytest.mark.parametrize("signed", [False, True])
def test_eeg_map_is_mnes(cap, ax, signed):
    values = np.random.default_rng(0).random(32) - 0.7 * signed
    image = plot_topography(values, cap, ax, signed=signed)
    expected, _ = mne.viz.plot_topomap(values, cap, show=False)
    np.testing.assert_allclose(image.get_array(), expected.get_array(), atol=1e-3)
    peak = np.abs(values).max()
    assert image.get_clim() == (-peak if signed else 0, peak)


def test_gradiometer_pairs_merge_as_in_mne_and_may_lack_a_partner(data_path, ax):
    (file,) = (data_path / "meg-eeg").glob("*ave.fif*")
    evoked = mne.read_evokeds(file, 0, verbose="error").pick("grad")
    evoked.info["bads"] = []
    values = 1e12 * evoked.data[:, evoked.time_as_index(0.1)[0]]
    image = plot_topography(values, evoked.info, ax, signed=True)
    expected, _ = mne.viz.plot_topomap(values, evoked.info, sphere=0.095, show=False)
    assert image.get_clim() == pytest.approx(expected.get_clim())
    found, wanted = (i.get_array().compressed() for i in (image, expected))
    assert np.corrcoef(found, wanted)[0, 1] > 0.99
    assert plot_topography(
        values[::2], mne.pick_info(evoked.info, range(0, 204, 2)), ax
    )


def test_gradiometer_pairs_of_power_are_averaged(data_path, ax):
    (file,) = (data_path / "meg-eeg").glob("*ave.fif*")
    info = mne.read_evokeds(file, 0, verbose="error").pick("grad").info
    values = np.zeros(204)
    values[[20, 21, 100]] = 0.6, 0.6, 1.0  # by RMS, the second pair would be the peak
    assert plot_topography(values, info, ax).get_clim() == (0, 0.6)


def test_fnirs_wavelengths_at_one_place_are_averaged(data_path, ax):
    (file,) = (data_path / "fnirs").glob("*.snirf")
    info = mne.io.read_raw_snirf(file, verbose="error").info
    wavelengths = np.array([channel["loc"][9] for channel in info["chs"]])
    values = np.where(wavelengths == wavelengths.min(), 1.0, 3.0)
    assert plot_topography(values, info, ax).get_clim() == (0, 2)


def test_without_a_montage_there_are_bars_and_advice(ax):
    values = np.arange(64.0)
    info = mne.create_info([f"E{n}" for n in range(64)], 100, "eeg")
    assert plot_topography(values, info, ax) is None
    assert [bar.get_height() for bar in ax.patches] == list(values)
    assert ax.get_xticklabels()[-1].get_text() == "E63"
    assert "set_montage" in ax.get_xlabel()


def test_channels_without_a_position_are_counted(cap, ax):
    cap["chs"][0]["loc"][:] = np.nan
    assert plot_topography(np.zeros(32), cap, ax) is not None
    assert ax.get_xlabel() == "1 without position"


def test_three_channels_make_no_map(cap, ax):
    assert plot_topography([1, 2, 3], mne.pick_info(cap, [0, 5, 9]), ax) is None


def test_mixed_types_are_refused(ax):
    with pytest.raises(ValueError, match="channel_groups"):
        plot_topography([1, 2], mne.create_info(2, 100, ["mag", "eeg"]), ax)


@pytest.mark.parametrize("name", ["$x$", r"$\nonsense{$", r"\$a\$", "5$", "a_b^c"])
def test_literal_text_is_drawn_as_written(name):
    figure = plt.figure()
    drawn = figure.text(0, 0, literal(name))
    plain = figure.add_artist(Text(0, 0, name, parse_math=False))
    assert drawn.get_window_extent().width == plain.get_window_extent().width


def test_long_text_keeps_both_ends():
    assert literal("University Hospital\nNorth", 11) == "Unive…North"
