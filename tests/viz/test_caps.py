import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from mne_fcncp.datasets.simulated_tensors import cap_info, positions
from mne_fcncp.viz import view_of
from mne_fcncp.viz.caps import plot_caps
from mne_fcncp.viz.report.electrodes import electrodes_html
from mne_fcncp.viz.topography import plot_topography, why_no_map


@pytest.mark.parametrize(
    ("who", "n_own"), [("all", 3), ("site", 1), ("coordinator", 0)]
)
def test_each_party_sees_all_matches_and_only_its_own_cap(
    joint_models, who, n_own, assert_tidy
):
    caps = view_of(joint_models[who]).caps()
    counts = {cap.site: np.sum(cap.ways == "name") for cap in caps}
    assert counts == {"Oslo": 16, "<b>$a$": 16, "front": 5}
    html = electrodes_html(view_of(joint_models[who]).caps(), "")
    assert (html.count("10-05 system"), html.count("not known")) == (n_own, 3 - n_own)
    figure = plot_caps(caps, range(3), show=False)
    assert_tidy(figure)
    (front,) = (ax for ax in figure.axes if ax.get_title() == "front")
    x, y = front.collections[0].get_offsets().T
    assert len(x) == 5 and (y > 0.45).all()
    partners = next(cap.partners for cap in caps if cap.site == "front")
    assert x[partners.index("F3")] < 0 < x[partners.index("F4")]


def test_a_map_is_the_same_from_eeglab_s_coordinates():
    info, values = cap_info("biosemi32", 100), np.linspace(0, 1, 32)
    plain = plot_topography(values, info, plt.subplots()[1]).get_array()
    for channel, (x, y, z) in zip(info["chs"], positions(info), strict=True):
        channel["loc"][:3] = 1000 * y, -1000 * x, 1000 * (z - 0.04)
    moved = plot_topography(values, info, plt.subplots()[1]).get_array()
    assert np.abs(moved - plain).mean() < 0.01


def test_one_row_of_electrodes_gets_bars():
    info = cap_info("biosemi32", 100)
    midline = mne.pick_channels(info.ch_names, ["Fz", "Cz", "Pz", "Oz"])
    assert "One row" in why_no_map(mne.pick_info(info, midline))
