import mne
import numpy as np
import pytest
import torch
from mne.preprocessing.nirs import beer_lambert_law, optical_density
from numpy.testing import assert_allclose

from mne_fcncp.decoding import TensorFusionClassifier, pair_trials, simulate_eeg_fnirs
from mne_fcncp.decoding.fusion import fuse


@pytest.mark.slow
def test_only_tensor_fusion_finds_a_label_in_the_interaction():
    data = simulate_eeg_fnirs(600, random_state=0)
    data["eeg"].filter(7, 35, method="iir")

    def accuracy(names, **options):
        trials = pair_trials({name: data[name] for name in names})
        model = TensorFusionClassifier(random_state=0, **options)
        return model.fit(trials[:400]).score(trials[400:])

    baselines = [accuracy([name]) for name in data]
    assert max(*baselines, accuracy(data, fusion="concatenation")) < 0.62
    assert accuracy(data) > 0.8
    assert accuracy(["eeg", "hbo"], rank=8) > 0.75


def test_both_weight_tensors_are_the_papers_contraction():
    rng = np.random.default_rng(0)
    features, factors = rng.normal(size=(3, 7, 4)), rng.normal(size=(3, 2, 5))
    output = rng.normal(size=(6, 2))
    full = np.einsum("or,ra,rb,rc->oabc", output, *factors)
    padded = np.concatenate([features, np.ones((3, 7, 1))], axis=2)
    expected = np.einsum("na,nb,nc,oabc->no", *padded, full)
    low_rank = {"factor": output} | {f"factor {i}": f for i, f in enumerate(factors)}
    for weights in ({"tensor": full}, low_rank):
        weights = {name: torch.tensor(value) for name, value in weights.items()}
        assert_allclose(fuse(weights, list(torch.tensor(features))).numpy(), expected)


def test_it_accepts_real_haemoglobin_epochs(data_path):
    path = data_path / "fnirs" / "neuro_run01.snirf"
    with mne.use_log_level("error"):
        raw = beer_lambert_law(optical_density(mne.io.read_raw_snirf(path).load_data()))
        nirs = mne.Epochs(raw, tmin=-2, tmax=15, preload=True)
    X = {kind: nirs.copy().pick(kind) for kind in ("hbo", "hbr")}
    X["eeg"] = np.random.default_rng(0).normal(size=(len(nirs), 4, 250))
    model = TensorFusionClassifier(n_steps=30, random_state=0).fit(X)
    assert model.classes_.tolist() == ["1", "2"]
    assert model.predict_proba(X).shape == (6, 2)
    assert model.score(X) == 1  # six trials are learnt by heart
    reordered = dict(reversed(X.items()))
    assert_allclose(model.predict_proba(reordered), model.predict_proba(X))


def test_modalities_that_are_not_the_same_trials_are_refused():
    data = simulate_eeg_fnirs(12, random_state=0)
    eeg, hbo = data["eeg"], data["hbo"]
    twin = np.flatnonzero(np.diff(eeg.events[:, 2]) == 0)[0]  # two trials of one class
    dropped = {"eeg": eeg.copy().drop([twin]), "hbo": hbo.copy().drop([twin + 1])}
    for X, message in [
        ({"eeg": eeg, "hbo": hbo[1:]}, "different numbers of trials"),
        ({"eeg": eeg[1:], "hbo": hbo[:-1]}, "not the same trials"),
        (dropped, "lost different trials"),
        (data | {"more": eeg}, "one to 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            pair_trials(X)
    hbo.event_id = {"1": 1, "2": 2}  # another instrument's names for the conditions
    model = TensorFusionClassifier(n_steps=1).fit(data)
    with pytest.raises(ValueError, match="fitted ones"):
        model.predict({"eeg": eeg})
    with pytest.raises(ValueError, match=r"Modality 'hbo'.*Crop"):
        model.predict(data | {"hbo": hbo.copy().crop(0, 10)})
    with pytest.raises(MemoryError, match="Set a rank"):
        TensorFusionClassifier(n_features=5000).fit(data)
