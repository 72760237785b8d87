"""What every decoder promises."""

import subprocess
import sys

import mne
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

from mne_fcncp.decoding import (
    EMDAugmentedClassifier,
    FederatedTransferClassifier,
    TensorCNNClassifier,
    TensorFusionClassifier,
    pair_trials,
    read_decoder,
)

CNN = TensorCNNClassifier([10, 14, 22], sfreq=100, n_filters=4, n_steps=5)
DECODERS = {
    "cnn": CNN,
    "augmented": EMDAugmentedClassifier(CNN, ratio=0.5, n_modes=1),
    "fusion": TensorFusionClassifier(n_steps=5),
    "transfer": FederatedTransferClassifier((3,), n_rounds=2),
}


@pytest.fixture(params=DECODERS)
def model(request):
    return clone(DECODERS[request.param]).set_params(random_state=0)


@pytest.fixture
def epochs(epochs):
    return epochs[:16]


@pytest.fixture
def given(model):
    """Put trials in the form that the model takes."""
    fusion = isinstance(model, TensorFusionClassifier)
    return lambda X: {"a/<b>é": X} if fusion else X


@pytest.mark.slow
def test_epochs_and_arrays_give_one_model(model, epochs, given):
    if isinstance(model, FederatedTransferClassifier):  # no positions, as in an array
        epochs.set_montage(None).rename_channels(lambda name: f"my {name}")
    data, before = epochs.get_data(), epochs.get_data()
    y = np.array(["left", "right"])[epochs.events[:, 2] - 1]
    expected = clone(model).fit(given(epochs)).predict_proba(given(data))
    assert_allclose(model.fit(given(data), y).predict_proba(given(epochs)), expected)
    assert model.classes_.tolist() == ["left", "right"]
    assert_array_equal(data, before)
    assert_array_equal(epochs.get_data(), before)


def test_the_seed_decides_and_torch_is_left_alone(model, epochs, given):
    X, state = given(epochs), torch.get_rng_state()
    first = model.set_params(random_state=np.random.default_rng(1)).fit(X)
    with torch.no_grad():
        again = clone(model).set_params(random_state=first.seed_).fit(X)
    assert_array_equal(first.predict_proba(X), again.predict_proba(X))
    assert torch.equal(torch.get_rng_state(), state)
    if not isinstance(model, FederatedTransferClassifier):  # one site has no MMD
        other = clone(model).set_params(random_state=2).fit(X)
        assert not np.allclose(other.predict_proba(X), first.predict_proba(X))


def test_a_saved_decoder_predicts_the_same(model, epochs, given, tmp_path):
    path, X = tmp_path / "my-decoder.h5", given(epochs)
    with pytest.raises(NotFittedError):
        model.save(path)
    model.set_params(random_state=np.random.RandomState(0)).fit(X).save(path)
    restored = read_decoder(path)
    assert_array_equal(restored.predict_proba(X), model.predict_proba(X))
    assert_array_equal(clone(restored).fit(X).predict_proba(X), model.predict_proba(X))
    with pytest.raises(FileExistsError, match="overwrite"):
        model.save(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated"):
        read_decoder(path)


def test_units_and_other_trials_do_not_matter(model, epochs, given):
    data, y = epochs.get_data(), epochs.events[:, 2]
    volts = clone(model).fit(given(data), y).predict_proba(given(data))
    model.fit(given(1e6 * data), y)
    assert_allclose(model.predict_proba(given(1e6 * data[:1])), volts[:1], atol=1e-3)


def test_channels_are_matched_by_name(model, epochs, given):
    expected = model.fit(given(epochs)).predict_proba(given(epochs))
    epochs.reorder_channels(epochs.ch_names[::-1]).rename_channels(str.upper)
    assert_array_equal(model.predict_proba(given(epochs)), expected)
    epochs.info["bads"] = ["CZ"]
    with pytest.raises(ValueError, match=r"\['Cz'\] were fitted"):
        model.predict(given(epochs))


def test_bad_flat_and_other_channels_are_left_out(model, epochs, given):
    clean = epochs.copy().drop_channels(["F3", "F4", "Pz"])
    expected = clone(model).fit(given(clean)).predict_proba(given(clean))
    epochs.set_channel_types({"F3": "eog"}).info["bads"] = ["F4"]
    epochs.apply_function(lambda x: 0 * x + 1e-6, picks=["Pz"])
    with pytest.warns(RuntimeWarning, match=r"\['Pz'\] are constant"):
        model.fit(given(epochs))
    assert_allclose(model.predict_proba(given(epochs)), expected, atol=1e-5)


@pytest.mark.slow
def test_applied_projectors_and_mixed_sensor_types_work(model, epochs, given):
    epochs.set_channel_types({"F3": "mag", "F4": "grad"}, on_unit_change="ignore")
    epochs.set_eeg_reference(projection=True).apply_proj().drop_channels("Pz")
    epochs.reorder_channels(["C3", "C4", "Cz", "F3", "F4"])
    expected = clone(model).fit(given(epochs)).predict_proba(given(epochs))
    epochs.apply_function(lambda x: 1e-8 * x, picks="mag")
    assert_allclose(
        model.fit(given(epochs)).predict_proba(given(epochs)), expected, atol=1e-3
    )


def test_a_channel_that_is_zero_in_one_trial_stays_finite(model, epochs, given):
    data = epochs.get_data()
    data[3, 2] = 0
    model.fit(given(data), epochs.events[:, 2])
    assert np.isfinite(model.predict_proba(given(data))).all()


def test_scikit_learn_can_split_epochs_from_a_file(model, epochs, given, tmp_path):
    epochs.save(tmp_path / "a-epo.fif", fmt="double")
    lazy, y = (
        mne.read_epochs(tmp_path / "a-epo.fif", preload=False),
        epochs.events[:, 2],
    )
    X = pair_trials(given(lazy)) if isinstance(given(lazy), dict) else lazy
    folds = [(np.arange(12), np.arange(12, 16))]
    scores = cross_val_score(model, X, y, cv=folds, scoring="neg_brier_score")
    right = model.fit(given(epochs[:12]), y[:12]).predict_proba(given(epochs[12:]))[
        :, 1
    ]
    assert_allclose(-scores, np.mean((right - (y[12:] == 2)) ** 2), atol=1e-5)
    assert not lazy.preload


def test_bad_input_is_refused_with_its_cause(model, epochs, given):
    data, y = epochs.get_data(), epochs.events[:, 2]
    holed = data.copy()
    holed[5, 1, 7] = np.nan
    for X, labels, message in [
        (holed, y, "Trial 5, channel 1 holds NaN"),
        (data[0], y, r"shape \(6, 200\)"),
        (data, y[1:], "there are 16 trials"),
        (data, None, "Arrays carry no labels"),
        (data, 0 * y, "two classes"),
        (data, y / 3, "continuous"),
        (0 * data, y, "Every channel is constant"),
        (data + 0j, y, "real signals"),
        (epochs.average(), y, "Pass mne.Epochs"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.fit(given(X), labels)
    with pytest.raises(NotFittedError):
        model.predict(given(data))
    model.fit(given(epochs), y)
    with pytest.raises(ValueError, match="fitted classes are"):
        model.score(given(epochs))
    with pytest.raises(ValueError, match="have 5 channels"):
        model.predict(given(data[:, 1:]))
    with pytest.raises(ValueError, match=r"random_state is -1\. Use"):
        model.set_params(random_state=-1).fit(given(epochs))


def test_without_the_extra_the_import_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; import mne_fcncp.decoding"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs torch" in done.stderr
    assert 'pip install ".[decoding]"' in done.stderr


@pytest.mark.parametrize("name", ["cnn", "augmented", "transfer"])
@pytest.mark.parametrize("picks", ["meg", ["C3", "C5"], [99]])
def test_picks_that_do_not_fit_say_what_would(epochs, name, picks):
    with pytest.raises(ValueError, match=r"6 channels.*\['eeg'\].*'F3'"):
        clone(DECODERS[name]).set_params(picks=picks).fit(epochs)
