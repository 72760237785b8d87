import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp.datasets import load_eegbci
from mne_fcncp.fusion import CoupledGenerator, CoupledMatrixTensor, SplitHalfSearch


def maps_by_label(figure):
    """Count the topomaps in each row, which is labelled at its first."""
    counts = {}
    for ax in figure.axes:
        if ax.images:
            label = ax.get_ylabel() or next(reversed(counts))
            counts[label] = counts.get(label, 0) + 1
    return counts


def test_meg_and_eeg_get_a_topomap_each_and_part_auditory_from_visual(sample_evokeds):
    fit = CoupledGenerator(3, window=(0, None)).fit(sample_evokeds)
    assert maps_by_label(fit.plot()) == {
        "Gradiometers": 3,
        "Magnetometers": 3,
        "EEG": 3,
    }
    for modality, explained in fit.explained_.iloc[0].items():
        data = np.hstack(
            [
                evoked.copy().pick(modality, exclude="bads").data
                for evoked in sample_evokeds
            ]
        )
        energies = np.linalg.svd(data, compute_uv=False) ** 2
        assert 0.8 < explained / (energies[:3].sum() / energies.sum()) <= 1
    early = (fit.mixing_.sel(time=slice(0.05, 0.2)) ** 2).sum("time")[0]
    auditory = early[..., :2].sum("condition") / early.sum("condition")
    assert (auditory > 0.7).all("modality").any()
    assert (auditory < 0.3).all("modality").any()


def test_matrix_tensor_maps_on_real_meg_and_eeg(sample_evokeds):
    model = CoupledMatrixTensor(
        2, freqs=np.arange(8, 25, 2), n_cycles=2, random_state=0
    )
    figure = model.fit(sample_evokeds[2]).plot()
    labels = ["EEG\n(tensor)", "Gradiometers\n(matrix)", "Magnetometers\n(matrix)"]
    assert maps_by_label(figure) == dict.fromkeys(labels, 2)
    assert max(model.relative_error_.values()) < 0.6


def test_ten_subjects_of_motor_imagery(data_path):
    epochs = [
        one.crop(-0.2, 0.8).apply_baseline((None, 0))
        for one in load_eegbci(range(1, 11), data_path)
    ]
    base = CoupledGenerator(window=(0, None), tol=1e-6)
    search = SplitHalfSearch(
        base, n_components=[1, 4], l1=3e-4, l2=1e-2, random_state=0
    )
    fit = search.fit(epochs).best_estimator_
    assert fit.maps_.shape == (10, 64, 4)
    assert search.results_["test_loss"].iloc[1] < 1  # better than predicting zero
    assert maps_by_label(fit.plot()) == {"EEG": 4}


@pytest.mark.slow
def test_curves_and_bars_show_the_chosen_subject(plant):
    subjects = [{"$a_{$": a, "b": b} for a, b in plant().subjects]
    fit = CoupledGenerator(3).fit(subjects)
    figure, grid = plt.subplots(5, 3)
    curves, maps = grid[:3, :2], grid[3:]
    assert fit.plot(2, axes=(curves, maps)) is figure
    figure.canvas.draw()  # would fail if the condition's name were taken as mathtext
    assert_allclose(curves[0, 1].lines[-1].get_ydata(), fit.generator_[2, 1])
    assert_allclose(curves[2, 0].lines[-1].get_ydata(), fit.mixing_[1, 1, 2, 0])
    heights = [bar.get_height() for bar in maps[1, 0].patches]  # MEG has no positions
    assert_allclose(heights, 1e15 * fit.maps_[1, 12:, 0])
    with pytest.raises(ValueError, match="axes must be a pair"):
        fit.plot(axes=grid)


def test_a_subject_without_meg_is_drawn_without_it(plant):
    subjects = plant().subjects
    subjects[0] = [evoked.pick("eeg") for evoked in subjects[0]]
    figure = CoupledGenerator(2, formulation="group").fit(subjects).plot(1)
    labels = [ax.get_ylabel() for ax in figure.axes if ax.get_ylabel()]
    assert labels == ["Generator", "Mixing", "EEG"]


def test_searches_share_axes_and_show_the_loss_at_the_best_penalties(plant):
    epochs = plant(n_subjects=2, noise=0.5, n_trials=4).subjects
    search = SplitHalfSearch(n_components=[2, 3], l1=0, l2=[1e-3, 10], random_state=0)
    (ax,) = search.fit(epochs).plot().axes
    expected = search.results_.query("l2 < 1")["test_loss"]
    assert_allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_ylabel().startswith("Test")
    search.fit(epochs[:1]).plot(axes=ax)
    assert ax.get_ylabel().startswith("Validation")
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
