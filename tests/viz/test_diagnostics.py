import numpy as np
import pytest

from mne_fcncp import FCNCP, NCP
from mne_fcncp.datasets import simulate_tensors


def correlations(model, mode, first, second):
    a, b = (model.candidates_[site][mode].T for site in (first, second))
    return np.corrcoef(a, b)[: len(a), len(a) :]


def test_convergence_shows_the_history(model, assert_tidy):
    figure = model.plot_convergence()
    assert_tidy(figure)
    errors, _, objective = figure.axes
    names = [text.get_text() for text in figure.legends[0].texts]
    for site, line in zip(names, errors.lines, strict=True):
        assert list(line.get_ydata()) == list(model.history_["relative_error"][site])
    assert list(objective.lines[0].get_ydata()) == list(model.history_["objective"])
    assert figure.get_suptitle() == f"Converged after {model.n_rounds_} rounds"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 4])
def test_an_unfinished_fit_says_so(study, max_iter):
    model = NCP(3, max_iter=max_iter, tol=0, n_init=1, random_state=0)
    figure = model.fit(study.sites["site_1"]).plot_convergence()
    figure.draw_without_rendering()
    assert list(figure.axes[0].lines[0].get_ydata()) == list(model.history_)
    assert "not converged" in figure.get_suptitle()


def test_correlations_are_numpys(model, assert_tidy):
    figure = model.plot_correlations(["site_2", "site_1"])
    assert_tidy(figure)
    for mode, ax in zip(["frequency", "time"], figure.axes, strict=False):
        expected = correlations(model, mode, "site_2", "site_1")
        np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=1e-6)
        assert "site_2" in ax.get_ylabel() and "site_1" in ax.get_xlabel()


def test_every_pair_of_sites_has_a_block(rough_fit):
    sites = simulate_tensors(3, 1, 1, 2, random_state=0).sites
    model = rough_fit(FCNCP({"site_1": 1, "site_2": 2, "site_3": 3}, 1), sites)
    shown = model.plot_correlations().axes[1].images[0].get_array()
    assert shown.shape == (1 + 2, 2 + 3) and shown.mask[1:, :2].all()
    expected = correlations(model, "time", "site_2", "site_3")
    np.testing.assert_allclose(shown[1:, 2:], expected, atol=1e-6)


@pytest.mark.parametrize("sites", ["site_1", ["site_1", "oslo"], ["site_1"] * 2])
def test_unknown_sites_are_refused_with_the_choices(model, sites):
    with pytest.raises(ValueError, match=r"\['site_1', 'site_2'\]"):
        model.plot_correlations(sites)


def test_a_sites_own_model_points_to_the_coordinator(partial_models):
    model = partial_models["site"]
    for figure in (model.plot_convergence(), model.plot_correlations()):
        assert "coordinator" in figure.axes[0].texts[0].get_text()


def test_a_fit_that_converged_by_standing_still_ends_below_tol(rough_fit):
    model = rough_fit(NCP(1), np.random.default_rng(0).random((3, 4, 5)))
    model.history_, model.converged_ = np.repeat([0.9, 0.8], 3), True
    steps, changes = model.plot_convergence().axes[1].lines[0].get_data()
    assert steps[-1] == 6 and changes[-1] < model.tol < changes[0]
