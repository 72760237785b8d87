import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from mne_fcncp import FCNCP, NCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.viz.grid import Slot, add_colorbar, make_grid

SMALL = {"frequency": [4.0, 8.0, 12.0], "time": [-0.1, 0.0, 0.1, 0.2]}


def headings(figure):
    return [
        t.get_text() for ax in figure.axes for t in ax.texts if t.get_weight() == "bold"
    ]


def labelled(figure, xlabel):
    return [ax for ax in figure.axes if ax.get_xlabel() == xlabel]


def peak_of_map(ax):
    """Return the time and frequency at the centre of the darkest cell."""
    mesh = ax.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    corners = mesh.get_coordinates()[row : row + 2, column : column + 2]
    return corners.mean(axis=(0, 1)).tolist()


def test_each_panel_shows_its_own_mode(model, assert_tidy):
    components = model.components_["site_2"]
    figure = components.plot([2, 0])
    assert_tidy(figure)
    rows = components.summary().loc[[2, 0]]
    for n, (component, row) in enumerate(rows.iterrows()):
        _, spectrogram, subjects, conditions = figure.axes[4 * n : 4 * n + 4]
        assert headings(figure)[n] == (
            f"Component {component} ({row.kind}): {row.peak_frequency:g} Hz, "
            f"{row.peak_time:g} s, {row.peak_channel}"
        )
        assert peak_of_map(spectrogram) == pytest.approx(
            [row.peak_time, row.peak_frequency]
        )
        loadings = {
            mode: list(f[:, component]) for mode, f in components.factors.items()
        }
        assert [bar.get_height() for bar in subjects.patches] == loadings["subject"]
        assert [bar.get_width() for bar in conditions.patches] == loadings["condition"]


def test_shared_figure_shows_the_planted_responses_at_each_site(
    model, study, assert_tidy
):
    figure = model.plot_shared()
    assert_tidy(figure)
    truth = study.truth["site_1"]
    planted = zip(
        *(
            model.coords_[m][truth[m][:, :2].argmax(axis=0)]
            for m in ("time", "frequency")
        ),
        strict=True,
    )
    found = sorted(tuple(peak_of_map(ax)) for ax in labelled(figure, "Time (s)"))
    np.testing.assert_allclose(found, sorted(planted))
    for site, components in model.components_.items():
        maps = [ax.images[0] for ax in figure.axes if ax.get_title() == site]
        for loadings, image in zip(
            components.factors["channel"].T[:2], maps, strict=True
        ):
            expected, _ = mne.viz.plot_topomap(loadings, components.info, show=False)
            np.testing.assert_allclose(
                image.get_array(), expected.get_array(), atol=1e-3
            )


@pytest.mark.slow
def test_rank_45_is_one_figure_of_ordinary_proportions(components_on):
    axes = {"frequency": np.arange(4.0, 20), "time": np.arange(16) / 10}
    figure = components_on({"subject": range(8), **axes}, rank=45).plot()
    assert len(headings(figure)) == 45
    assert 0.5 < figure.get_figwidth() / figure.get_figheight() < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "axes",
    [
        {"trial": range(900), **SMALL},
        {"subject": [f"sub-{n:03}_task-rest-epo" for n in range(300)], **SMALL},
        {"condition": [r"$\left$ <b>", "a very long name of a condition"], **SMALL},
        {"condition": [f"condition {n}" for n in range(12)], **SMALL},
        {"channel": ["Fz", "$Cz^$"], "frequency": [10.0], "time": [0.0, 0.1]},
        {
            "subject": [20240001, 20240002],
            "frequency": ["alpha", "beta"],
            "time": [0.0],
        },
        {
            "subject": ["1"],
            "frequency": np.geomspace(1, 200, 9),
            "time": [0.2, 0.0, 0.1],
        },
    ],
)
def test_any_modes_and_names_make_a_tidy_figure(components_on, assert_tidy, axes):
    assert_tidy(components_on(axes, rank=2).plot())


def test_subjects_from_files_are_named_without_their_common_ending(components_on):
    components = components_on({"subject": ["s1_rest-epo", "s2_rest-epo"], **SMALL})
    (ax,) = labelled(components.plot(), "Subject")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["s1", "s2"]


def test_plain_arrays_have_a_curve_per_mode(rough_fit, assert_tidy):
    rng = np.random.default_rng(0)
    arrays = [rng.random((9, 7, 5)), rng.random((9, 7, 6))]
    model = rough_fit(FCNCP(2, 1, coupled_modes=(0, 1)), arrays)
    components = model.components_["1"]
    for mode, ax in enumerate(components.plot(1).axes):
        assert ax.get_xlabel() == f"Mode {mode}"
        assert list(ax.lines[0].get_ydata()) == list(components.factors[mode][:, 1])
    figure = model.plot_shared()
    assert_tidy(figure)
    assert [ax.get_title() for ax in figure.axes][2:] == ["Site 0", "Site 1"]


def test_each_channel_type_has_a_map_on_one_scale(
    data_path, components_on, assert_tidy
):
    (file,) = (data_path / "meg-eeg").glob("*ave.fif*")
    info = mne.read_evokeds(file, 0, verbose="error").pick("data").info
    figure = components_on({"channel": info.ch_names, **SMALL}, info).plot()
    assert_tidy(figure)
    scales = {
        ax.get_title(): ax.images[0].get_clim() for ax in figure.axes if ax.images
    }
    assert list(scales) == ["Gradiometers", "Magnetometers", "EEG"]
    assert len(set(scales.values())) == 1


def test_without_a_montage_the_figure_says_how_to_set_one(components_on, assert_tidy):
    info = mne.create_info([f"EEG {n:03}" for n in range(30)], 100, "eeg")
    figure = components_on({"channel": info.ch_names, **SMALL}, info, rank=2).plot()
    assert_tidy(figure)
    assert len(figure.axes[0].patches) == 30
    assert "set_montage" in figure.axes[0].get_xlabel()


@pytest.mark.slow
def test_many_sites_wrap_and_unequal_counts_show_what_is_shared(rough_fit, assert_tidy):
    tensors = simulate_tensors(9, 2, 0, 2, random_state=0).sites.values()
    sites = {rf"University Hospital $\no{n}$": t for n, t in enumerate(tensors)}
    model = rough_fit(FCNCP(2, {"frequency": 2, "time": 1}), sites)
    figure = model.plot_shared()
    assert_tidy(figure)
    assert figure.get_figwidth() < 10
    assert sum(len(ax.images) for ax in figure.axes) == 18
    assert len(labelled(figure, "Time (s)")) == 1
    (spectrum,) = labelled(figure, "Frequency (Hz)")
    assert list(spectrum.lines[0].get_ydata()) == list(model.shared_["frequency"][:, 1])


@pytest.mark.parametrize(("who", "n_maps"), [("coordinator", 0), ("site", 1)])
def test_a_partial_model_shows_the_sites_it_holds(partial_models, who, n_maps):
    figure = partial_models[who].plot_shared()
    assert len(labelled(figure, "Time (s)")) == 1
    assert sum(len(ax.images) for ax in figure.axes) == n_maps


def test_no_shared_component_is_said(study, rough_fit):
    model = rough_fit(FCNCP(2, 0), study.sites)
    assert "share no component" in model.plot_shared().axes[0].texts[0].get_text()
    with pytest.raises(ValueError, match="there are none"):
        model.plot_shared(0)


def test_drawing_on_given_axes_adds_none(model):
    figure = plt.figure()
    axes = figure.subfigures(1, 2)[0].subplots(2, 3)
    assert model.plot_shared(axes=axes) is figure
    assert len(figure.axes) == 6 and plt.get_fignums() == [figure.number]
    assert axes[1, 2].get_title() == "site_2"
    with pytest.raises(ValueError, match=r"1 x 4 Axes .* got 6"):
        model.components_["site_1"].plot(0, axes=axes)


@pytest.mark.parametrize("picks", [3, -4, [], "Cz", [0.5], True, slice(5, 9)])
def test_bad_picks_are_refused_before_a_figure_opens(model, picks):
    with pytest.raises(ValueError, match="from 0 to 2"):
        model.components_["site_1"].plot(picks)
    assert not plt.get_fignums()


def test_plotting_leaves_the_users_style_alone(rough_fit):
    with plt.rc_context({"font.size": 31}):
        rough_fit(NCP(1), np.ones((2, 3, 4))).components_.plot()
        assert plt.rcParams["font.size"] == 31


@pytest.mark.parametrize("directions", [["either sign"], ["decrease", "either sign"]])
def test_a_grey_map_has_a_grey_bar(directions):
    slots = [Slot(1.5, 0.5, 0.4)]
    figure, grid = make_grid(["a"], slots, None, title=None, n_title_lines=0)
    grid[0, 0].imshow([[0, 1]])
    add_colorbar(figure, grid[0, 0], slots, directions)
    bar = figure.axes[-1]
    colours = [ax.collections[-1].cmap.name for ax in (bar, *bar.child_axes)]
    assert colours == ["RdBu_r"] * (len(directions) - 1) + ["Greys"]
    assert "grey: either sign" in bar.get_ylabel()
