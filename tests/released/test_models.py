"""Files that a release wrote must open, and give the same results, in every later one.

Never rewrite a file in ``models/``. When a format gets a new version, add a name to
`MODELS` and run this file with Python, which writes only the missing files.
"""

import gzip
import json
import tempfile
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from mne_fcncp import (
    ERSP,
    FCNCP,
    ITPC,
    NCP,
    JointNCP,
    Power,
    artifacts,
    decoding,
    fusion,
    read_fcncp,
)
from mne_fcncp.evaluation import Regions, compare_conditions, grand_average

STORED = Path(__file__).with_name("models")
FREQS, TIMES = [8, 14, 22], [0.3, 0.4, 0.5, 0.6, 0.7]


def simulate(seed):
    """Return 12 trials of two classes, with a 14 Hz burst and blinks.

    The recorded results depend on these numbers, so they come from none of the
    package's simulators, and from NumPy's frozen ``RandomState``.
    """
    data = np.random.RandomState(seed).standard_normal((12, 4, 100))
    times = np.arange(100) / 100
    burst = np.exp(-(((times - 0.5) / 0.1) ** 2)) * np.cos(2 * np.pi * 14 * times)
    data[0::2] += np.outer([0, 4, 1, -2], burst)
    data[1::2] += np.outer([0, 1, 4, -2], burst)
    data[::5] += np.outer([30, 6, 6, 1], np.exp(-(((times - 0.4) / 0.06) ** 2)))
    info = mne.create_info(["Fpz", "C3", "C4", "Oz"], 100, "eeg")
    events = np.c_[100 * np.arange(12), np.zeros(12, int), np.tile([1, 2], 6)]
    return mne.EpochsArray(1e-6 * data, info, events, 0, {"left": 1, "right": 2})


def subjects(seed):
    return [simulate(seed + offset) for offset in range(3)]


def labs(seed):
    return {"oslo": subjects(seed), "dalian": subjects(seed + 3)}


def sites(seed):
    return {"oslo": simulate(seed), "dalian": simulate(seed + 1)}


def modalities(seed):
    return {"fast": simulate(seed), "slow": simulate(seed + 1).crop(0, 0.5)}


def fcncp_outputs(model, X):
    return {
        "features": model.transform(X["oslo"][:1]),
        "shared": model.shared_["frequency"],
        "agreement": model.agreement_,
    }


def ncp_outputs(model, X):
    return {"loadings": model.transform(X)}


def joint_outputs(model, X):
    tested = model.record_.tests["sides"]
    return {
        "features": model.transform(X["oslo"][:1]),
        "loadings": model.loadings_["dalian"],
        "kinds": model.summary()["kind"].tolist(),
        "ranks": model.rank_evidence_,
        "subjects": model.record_.n_subjects,
        "effects": tested.table[["estimate", "standard_error"]],
        "by site": tested.by_site["estimate"],
        "scores": tested.scores,
    }


def results_outputs(model, X):
    averages, tests = model.record_.averages, model.record_.tests
    return {
        "features": model.transform(X["oslo"][:1]),
        "erp": averages.evoked["left"].data[:, 48:52],
        "error": averages.tfr_error["right"].data[1],
        "region": tests["region"].table[["estimate", "p_value"]],
        "channels": list(tests["region"].regions["motor"]["channels"]),
        "t": tests["map"].maps["t"].sel(channel="C3"),
        "checks": model.site_checks_[["sfreq", "channels"]].astype(float),
    }


def denoiser_outputs(model, X):
    return {
        "exclude": model.exclude,
        "sources": model.get_sources(X).get_data()[0, :, 40],
        "cleaned": model.apply(X).get_data()[0, :, 38:42],
    }


def generator_outputs(model, X):
    return {
        "maps": model.transform(X[:1]),
        "reconstruction": model.reconstruct(2)["right"].data[:, 48:52],
    }


def matrix_tensor_outputs(model, X):
    """This model takes no new data, so rebuild what it was fitted to."""
    tensor, matrix = model.to_cp()
    return {"tensor": tensor.to_tensor(), "matrix": matrix.to_tensor()}


def decoder_outputs(model, X):
    return {"probabilities": model.predict_proba(X), "labels": model.predict(X)}


def transfer_outputs(model, X):
    by_site = decoder_outputs(model, X)
    return {f"{key}, {site}": by_site[key][site] for key in by_site for site in X}


CNN = decoding.TensorCNNClassifier(FREQS, n_filters=4, n_hidden=8, dropout=0)
# By file: the estimator, its input from a seed, its reader, and what to compare.
MODELS = {
    "fcncp-v1": (
        FCNCP(
            2, 1, measure=ITPC(FREQS, n_cycles=2, times=TIMES, debias=False), tol=1e-5
        ),
        labs,
        read_fcncp,
        fcncp_outputs,
    ),
    "ncp-v1": (
        NCP(2, measure=Power(FREQS, n_cycles=2, times=TIMES), tol=1e-5),
        subjects,
        read_fcncp,
        ncp_outputs,
    ),
    "denoiser-v1": (
        artifacts.TensorDenoiser(2, freqs=[2, 4, *FREQS]),
        simulate,
        artifacts.read_denoiser,
        denoiser_outputs,
    ),
    "generator-v1": (
        fusion.CoupledGenerator(2, window=(0.2, None)),
        subjects,
        fusion.read_coupled_generator,
        generator_outputs,
    ),
    "matrix-tensor-v1": (
        fusion.CoupledMatrixTensor(
            2,
            freqs=FREQS,
            n_cycles=2,
            times=TIMES,
            tensor_picks=["C3", "C4"],
            matrix_picks=["Fpz", "Oz"],
        ),
        simulate,
        fusion.read_coupled_matrix_tensor,
        matrix_tensor_outputs,
    ),
    "cnn-v1": (CNN, simulate, decoding.read_decoder, decoder_outputs),
    "augmented-v1": (
        decoding.EMDAugmentedClassifier(CNN, ratio=1, n_modes=2),
        simulate,
        decoding.read_decoder,
        decoder_outputs,
    ),
    "tensor-fusion-v1": (
        decoding.TensorFusionClassifier(rank=2, n_features=2, n_fused=4, n_steps=30),
        modalities,
        decoding.read_decoder,
        decoder_outputs,
    ),
    "transfer-v1": (
        decoding.FederatedTransferClassifier(
            (3, 2), band=(7, 35), window=(0.2, 0.8), n_rounds=5
        ),
        sites,
        decoding.read_decoder,
        transfer_outputs,
    ),
}
MODELS |= {name.replace("-v1", "-v2"): entry for name, entry in MODELS.items()}
MODELS["joint-v2"] = (
    JointNCP(measure=ITPC(FREQS, n_cycles=2, times=TIMES, debias=True)),
    labs,
    read_fcncp,
    joint_outputs,
)
MODELS |= {name.replace("-v2", "-v3"): entry for name, entry in MODELS.items()}
MODELS["results-v3"] = (
    JointNCP(2, measure=ERSP(FREQS, n_cycles=2, times=TIMES, baseline=(None, None))),
    labs,
    read_fcncp,
    results_outputs,
)
TRAINING_SEED, TEST_SEED = 0, 100


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_the_recorded_results(name, tmp_path):
    estimator, make_input, read, outputs = MODELS[name]
    path = tmp_path / "model.h5"
    path.write_bytes(gzip.decompress((STORED / f"{name}.h5.gz").read_bytes()))
    model = read(path)
    assert type(model) is type(estimator)
    found = outputs(model, make_input(TEST_SEED))
    recorded = json.loads((STORED / f"{name}.json").read_text())
    assert found.keys() == recorded.keys()
    for key, values in recorded.items():
        values = np.array(values)
        if values.dtype.kind == "f":  # single precision differs between processors
            tolerance = 1e-4 * abs(values).max()
            assert_allclose(found[key], values, rtol=0, atol=tolerance, err_msg=key)
        else:
            assert_array_equal(found[key], values, key)


def test_every_stored_model_is_opened():
    stored = {path.name.removesuffix(".h5.gz") for path in STORED.glob("*.h5.gz")}
    assert stored == set(MODELS)


def store(name):
    """Write a model, and its results from before it was saved."""
    estimator, make_input, _, outputs = MODELS[name]
    X = make_input(TRAINING_SEED)
    model = clone(estimator).set_params(random_state=0).fit(X)
    if isinstance(model, artifacts.TensorDenoiser):
        model.exclude, _ = model.find_bads_eog(X)
    if isinstance(model, JointNCP):  # as a study leaves it
        model.record_.tests["sides"] = compare_conditions(model, X)
    if outputs is results_outputs:
        regions = Regions(model.measure, {"motor": {"channels": {"C3": 1, "C4": -1}}})
        for title, tested in {"region": regions, "map": model.measure}.items():
            model.record_.tests[title] = compare_conditions(tested, X)
        model.record_.averages = grand_average(model.measure, X)
    results = outputs(model, make_input(TEST_SEED))
    recorded = {key: np.asarray(values).tolist() for key, values in results.items()}
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.h5"))
        packed = gzip.compress(path.read_bytes(), mtime=0)
    (STORED / f"{name}.json").write_text(json.dumps(recorded) + "\n")
    (STORED / f"{name}.h5.gz").write_bytes(packed)


if __name__ == "__main__":
    mne.set_log_level("WARNING")
    for name in MODELS:
        if not (STORED / f"{name}.h5.gz").exists():
            store(name)
