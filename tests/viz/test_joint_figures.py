from copy import deepcopy

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from mne_fcncp import JointNCP
from mne_fcncp.tensors.labelled import label_tensor

SMALL = {"frequency": [4.0, 8.0, 12.0], "time": [-0.1, 0.0, 0.1, 0.2]}


def nearest(model, frequency):
    return int((model.summary()["peak_frequency"] - frequency).abs().idxmin())


def words(ax):
    return [text.get_text() for text in ax.texts]


def marks(ax, size):
    return [line for line in ax.lines if line.get_markersize() == size]


def tensors(names, info=None):
    axes = {"subject": ["a", "b", "c"], "channel": info.ch_names if info else [*"xyz"]}
    axes |= SMALL
    shape, rng = [len(axis) for axis in axes.values()], np.random.default_rng(0)
    return {n: label_tensor(rng.random(shape) ** 4, axes, "Power", info) for n in names}


def test_strengths_are_the_subjects_mean_and_its_error(joint_models, assert_tidy):
    model = joint_models["all"]
    assert_tidy(model.plot())
    component = nearest(model, 12)
    ax = model.plot(component).axes[2]
    subjects = model.loadings_["Oslo"][component].unstack("condition").mean(axis=1)
    (dots,) = marks(ax, 2.2)
    np.testing.assert_allclose(
        dots.get_xdata()[np.abs(dots.get_ydata()) < 0.5], subjects
    )
    absent, present = marks(ax, 4.5)
    assert present.get_xydata().tolist() == [[pytest.approx(subjects.mean()), 0]]
    ends = ax.lines[-2].get_xdata()[:2]
    assert np.ptp(ends) == pytest.approx(2 * np.std(subjects, ddof=1) / 3**0.5)
    assert absent.get_markerfacecolor() == "white" != present.get_markerfacecolor()
    assert words(ax)[:2] == ["present", "not found"]


def test_a_site_that_cannot_see_a_map_has_words_and_no_mark(joint_models):
    model = joint_models["all"]
    ax = model.plot(nearest(model, 20)).axes[2]
    assert words(ax) == ["present", "present", "not measurable here"]
    assert max(np.nanmax(line.get_ydata()) for line in ax.lines) < 1.5


@pytest.mark.parametrize(("who", "n_kept"), [("coordinator", 3), ("site", 2)])
def test_sites_that_keep_their_results_are_said_to(
    joint_models, assert_tidy, who, n_kept
):
    figure = joint_models[who].plot(0)
    assert_tidy(figure)
    scalp, _, strengths, _ = figure.axes
    assert scalp.images and words(strengths).count("known to the site only") == n_kept
    assert bool(figure.legends) == bool(strengths.lines) == (who == "site")


def test_a_result_without_its_strength_leaves_no_unexplained_gap(joint_models):
    model = deepcopy(joint_models["site"])
    model.by_site_.loc[(0, "front"), "result"] = "present"
    assert words(model.plot(0).axes[2]).count("strength withheld") == 1


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [7, 50])
def test_many_sites_with_long_names_stay_apart(rough_fit, assert_tidy, n_sites):
    names = [
        rf"University Hospital {n} of $\Somewhere$ Far Away" for n in range(n_sites)
    ]
    figure = rough_fit(JointNCP(1), tensors(names)).plot()
    assert_tidy(figure)
    ax = figure.axes[2]
    labels = ax.get_yticklabels() if n_sites == 7 else ax.get_xticklabels()
    assert len({label.get_text() for label in labels}) == n_sites
    boxes = [label.get_window_extent().padded(-0.5) for label in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert figure.legends[0].texts[0].get_text().startswith("Not tested")


def test_meg_has_a_map_per_type_and_bare_channels_have_bars(
    data_path, rough_fit, assert_tidy
):
    (file,) = (data_path / "meg-eeg").glob("*ave.fif*")
    meg = mne.read_evokeds(file, 0, verbose="error").pick("meg").info
    for info, n_maps in [(meg, 2), (mne.create_info(9, 100, "eeg"), 0)]:
        figure = rough_fit(JointNCP(1), tensors("ab", info)).plot()
        assert_tidy(figure)
        assert sum(len(ax.images) for ax in figure.axes) == n_maps


def test_sixteen_components_of_plain_arrays(rough_fit):
    arrays = list(np.random.default_rng(0).random((2, 8, 9, 10)))
    model = rough_fit(JointNCP(16), arrays)
    figure = model.plot()
    assert [ax.get_xlabel() for ax in figure.axes] == 16 * [
        "Mode 1",
        "Mode 2",
        "Strength",
    ]
    assert "fixed at 16" in words(model.plot_rank().axes[0])[0]


def test_the_rank_figure_shows_the_evidence(joint_models, assert_tidy):
    model = joint_models["coordinator"]
    figure = model.plot_rank()
    assert_tidy(figure)
    ax, evidence = figure.axes[0], model.rank_evidence_[::-1]
    (confirmed, distinct), (kept,) = ax.containers, ax.lines
    assert confirmed.datavalues.tolist() == evidence["n_reproducible"].tolist()
    assert distinct.datavalues.tolist() == evidence["n_responses"].tolist()
    first, *_, last = (label.get_text() for label in ax.get_xticklabels())
    assert first == "Searches\nrank 16" and last.endswith(f"rank {evidence.index[-1]}")
    assert kept.get_ydata()[0] == 3


def test_drawing_on_given_axes_opens_no_figure(joint_models):
    figure, axes = plt.subplots(2, 3)
    assert joint_models["all"].plot([0, -1], axes=axes) is figure
    assert len(figure.axes) == 6 and plt.get_fignums() == [figure.number]
