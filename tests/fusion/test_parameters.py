import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mne_fcncp.fusion import (
    CoupledGenerator,
    CoupledMatrixTensor,
    SplitHalfSearch,
    read_coupled_generator,
)


@pytest.fixture(params=["generator", "search", "matrix_tensor"])
def losses(request, plant):
    """Fit an estimator, and return numbers that depend on its seed."""
    epochs = plant(n_subjects=1, n_trials=4).subjects[0]

    def losses(seed):
        if request.param == "search":
            search = SplitHalfSearch(n_components=2, l1=0, l2=0.1, random_state=seed)
            return search.fit(epochs).results_.select_dtypes("number").to_numpy()
        if request.param == "generator":
            model = CoupledGenerator(2, n_init=2, random_state=seed)
        else:
            axes = {"freqs": [15, 25], "times": np.arange(2, 19) / 50}
            model = CoupledMatrixTensor(2, **axes, tol=1e-4, random_state=seed)
        return model.fit(epochs).history_

    return losses


def test_a_numpy_generator_seeds_the_fit(losses):
    assert_array_equal(*(losses(np.random.default_rng(0)) for _ in range(2)))


def test_any_seed_that_the_core_takes_repeats_the_fit(losses):
    assert_array_equal(losses(2**40), losses(2**40))


@pytest.mark.parametrize("seed", [-1, 0.5, "0"])
def test_a_bad_seed_is_refused_by_name(losses, seed):
    with pytest.raises(ValueError, match=r"random_state is .* Use None"):
        losses(seed)


def test_a_model_with_a_numpy_generator_is_saved(plant, tmp_path):
    model = CoupledGenerator(2, random_state=np.random.default_rng(0))
    model.fit(plant().subjects).save(tmp_path / "model.h5")
    assert_array_equal(read_coupled_generator(tmp_path / "model.h5").maps_, model.maps_)
