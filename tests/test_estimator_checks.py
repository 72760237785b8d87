"""scikit-learn's common checks, on every estimator.

The checks feed matrices, which none of our estimators takes. So they run on a subclass
that turns each row into a slice of a tensor, a trial or a subject, and does nothing
else: whatever is no matrix reaches the estimator as it is. A new estimator needs a line
in `ESTIMATORS`.
"""

import functools
import inspect
import re
import traceback
from contextlib import nullcontext
from pathlib import Path

import mne
import numpy as np
import pytest
import xarray as xr
from sklearn.base import BaseEstimator, clone
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import estimator_checks_generator

import mne_fcncp
from mne_fcncp import ERSP, FCNCP, ITPC, NCP, JointNCP, Power, TrialPower
from mne_fcncp.artifacts import TensorDenoiser
from mne_fcncp.decoding import (
    EMDAugmentedClassifier,
    FederatedTransferClassifier,
    TensorCNNClassifier,
    TensorFusionClassifier,
)
from mne_fcncp.evaluation import Regions
from mne_fcncp.fusion import CoupledGenerator, CoupledMatrixTensor, SplitHalfSearch

METHODS = ("fit", "fit_transform", "transform", "predict", "predict_proba", "score")
SFREQ = 32.0
# Two sets of six rhythms, in whole numbers so that a product keeps the matrix's type.
PHASES = 2 * np.pi * np.outer([8, 7, 9, 6, 10, 5], np.arange(32) / SFREQ)
WAVES = np.round(20 * np.sin([PHASES + 0.3, PHASES + 1.3])).astype(np.int8)


def as_tensor(X):
    return X[:, :, None] * np.array([1, 2], np.int8)


def as_sites(X):
    """Return a tensor, whose rows `on_matrices` deals to two sites."""
    return as_tensor(X)


def as_trials(X, waves=WAVES[0]):
    """Let each feature set the amplitude of a channel, beside one that is fixed."""
    amplitudes = np.insert(X + 4, 0, 4, axis=1) if X.size else X
    return amplitudes[:, :, None] * np.resize(waves, (amplitudes.shape[1], 32))


def as_long_trials(X):
    """Give covariances enough samples that shrinkage leaves their differences."""
    return np.tile(as_trials(X), 16)


def as_modalities(X):
    return {"first": as_trials(X), "second": as_trials(X, WAVES[1])}


@functools.cache
def info(n_channels):
    return mne.create_info(n_channels, SFREQ, "eeg")


def as_epochs(X):
    trials = as_trials(X)
    return mne.EpochsArray(trials, info(trials.shape[1]))


def once_per_matrix(convert):
    """Keep MNE's objects, which cost more to make than the estimators take to fit."""
    made = {}

    @functools.wraps(convert)
    def remembering(X):
        if (key := (X.dtype, X.shape, X.tobytes())) not in made:
            made[key] = convert(X)
        return list(made[key])

    return remembering


@once_per_matrix
def as_subjects(X):
    """Give each row two trials, whose phases differ by an amount that it sets."""
    pairs = np.stack([as_trials(X), as_trials(X) + as_trials(0 * X, WAVES[1])], axis=1)
    return [mne.EpochsArray(pair, info(pair.shape[1])) for pair in pairs]


@once_per_matrix
def as_evokeds(X):
    return [mne.EvokedArray(trial, info(len(trial))) for trial in as_trials(X)]


def on_matrices(method, convert):
    @functools.wraps(method)
    def adapted(self, X, *args, **kwargs):
        rows = isinstance(X, list) and X and isinstance(X[0], list)
        is_array = hasattr(X, "__array__") and not isinstance(X, mne.BaseEpochs)
        if (rows or is_array) and np.asarray(X).ndim == 2:
            with np.errstate(invalid="ignore"):
                X = convert(np.asarray(X))
        if method.__name__.startswith("fit"):
            if "y" not in inspect.signature(method).parameters:
                args = ()
            if convert is as_sites:
                kwargs["sites"] = np.arange(X.shape[0]) % 2
        result = method(self, X, *args, **kwargs)
        if isinstance(result, xr.DataArray):
            return result.to_numpy().reshape(len(result), -1)
        return result

    return adapted


def adapt(estimator, convert):
    """Return a copy of ``estimator`` that takes matrices."""
    cls = type(estimator)

    def tags(self):
        tags = cls.__sklearn_tags__(self)
        tags.input_tags.two_d_array = True
        return tags

    members = {"__sklearn_tags__": tags, "__module__": __name__}
    for name in METHODS:
        if hasattr(estimator, name):
            members[name] = on_matrices(getattr(cls, name), convert)
    name = f"Matrix{cls.__name__}"
    globals()[name] = type(cls)(name, (cls,), members)  # where pickle looks for it
    return globals()[name](**estimator.get_params(deep=False))


QUICK = {"n_init": 1, "tol": 1e-2}
AXES = {"freqs": [8, 12], "n_cycles": 2, "times": [0.4, 0.6]}
CNN = TensorCNNClassifier(
    [8, 12],
    n_cycles=2,
    n_frames=2,
    sfreq=SFREQ,
    n_filters=4,
    n_hidden=8,
    n_steps=20,
    learning_rate=0.05,
    dropout=0,
)
ESTIMATORS = [
    (NCP(1, **QUICK), as_tensor),
    (FCNCP(1, 1, coupled_modes=(1, 2), **QUICK), as_sites),
    (JointNCP(1, **QUICK), as_sites),
    (ITPC(**AXES), as_subjects),
    (ERSP(**AXES, baseline=(0.3, None)), as_subjects),
    (Power(**AXES), as_subjects),
    (TrialPower(**AXES), as_epochs),
    (Regions(Power(**AXES), {"first": {"channels": "0"}}), as_subjects),
    (TensorDenoiser(2, freqs=[4, 8], tol=1e-2), as_epochs),
    (CoupledGenerator(1, tol=1e-2), as_evokeds),
    (
        SplitHalfSearch(
            CoupledGenerator(tol=1e-2), n_components=(1,), l1=(0,), l2=(0.1,)
        ),
        as_epochs,
    ),
    (CoupledMatrixTensor(1, **AXES, matrix_picks="eeg", **QUICK), as_epochs),
    (CNN, as_trials),
    (EMDAugmentedClassifier(CNN, ratio=0.5, n_modes=1), as_trials),
    (TensorFusionClassifier(n_steps=15, learning_rate=0.1, dropout=0), as_modalities),
    (FederatedTransferClassifier((3,), n_rounds=3), as_long_trials),
]

# These checks look for scikit-learn's own phrase or type of error. Each may stop there
# if our code did refuse the input, with words that match these.
OWN_WORDS = {
    "check_complex_data": "complex",
    "check_estimator_sparse_array": "csr_array|is a dict",  # as a dok_array is
    "check_estimator_sparse_matrix": "csr_matrix|is a dict",
    "check_estimator_sparse_tag": "csr_array",
    "check_estimators_empty_data_messages": r"shape \(\d+, 0, ",
    "check_estimators_nan_inf": "is nan at",
    "check_fit1d": "got (a )?(ndarray|float64)",
    "check_fit2d_1feature": "2 usable channels",
    "check_fit2d_1sample": "two sites or more|two classes or more|one trial cannot",
    "check_fit2d_predict1d": r"shape \(3,\)|got (a )?(ndarray|float64)",
    "check_positive_only_tag_during_fit": "negative values",
    "check_requires_y_none": "Pass y",
}
EXEMPT = {
    "check_array_api_input": "Only NumPy's arrays are supported.",
    "check_dtype_object": "Signals of type object are refused, not converted.",
    "check_n_features_in": "Channels, frequencies and times are no one count.",
    "check_n_features_in_after_fitting": "It needs n_features_in_.",
    "check_transformer_data_not_an_array": "Adapted, it is check_transformer_general.",
}
# These are repeated on a read-only matrix, of which the adapter makes a new array.
ONCE = ("check_classifiers_train", "check_transformer_general")
NO_CHANNELS = {
    "check_estimators_empty_data_messages": "MNE has no recordings without channels."
}
AXES_ONLY = {
    "check_estimators_nan_inf": "fit chooses axes; computing the measure refuses NaN."
}
ALSO_EXEMPT = {
    ITPC: NO_CHANNELS | AXES_ONLY,
    ERSP: NO_CHANNELS | AXES_ONLY,
    Power: NO_CHANNELS | AXES_ONLY,
    TrialPower: NO_CHANNELS | AXES_ONLY,
    Regions: NO_CHANNELS
    | {"check_transformer_general": "Any cap with the regions' electrodes will do."},
    SplitHalfSearch: NO_CHANNELS,
    CoupledMatrixTensor: NO_CHANNELS,
    CoupledGenerator: NO_CHANNELS
    | {
        "check_transformer_general": "A subject may lack a channel, whose maps are NaN."
    },
    TensorDenoiser: NO_CHANNELS
    | {
        "check_no_attributes_set_in_init": "exclude is set, as in MNE's ICA.",
        "check_fit_score_takes_y": "fit takes a recording alone, as in MNE's ICA.",
    }
    | dict.fromkeys(
        [
            "check_dont_overwrite_parameters",
            "check_fit2d_1feature",
            "check_fit2d_1sample",
            "check_fit2d_predict1d",
            "check_methods_sample_order_invariance",
            "check_methods_subset_invariance",
        ],
        "It sets n_components=1, which leaves nothing to tell an artifact from.",
    ),
}


def checks():
    for estimator, convert in ESTIMATORS:
        exempt = EXEMPT | ALSO_EXEMPT.get(type(estimator), {})
        for adapted, check in estimator_checks_generator(adapt(estimator, convert)):
            name = check.func.__name__
            repeated = name in ONCE and check.keywords == {"readonly_memmap": True}
            if name not in exempt and not repeated:
                yield pytest.param(
                    adapted, check, id=f"{type(estimator).__name__}-{name}"
                )


def is_our_refusal(error, words):
    """Tell whether ``error`` is, or came from, one that the package raised."""
    while error is not None:
        origin = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if (
            isinstance(error, ValueError | TypeError)
            and origin.is_relative_to(Path(mne_fcncp.__file__).parent)
            and re.search(words, str(error), re.IGNORECASE)
        ):
            return True
        error = error.__cause__ or error.__context__
    return False


# Subjects made of similar rows are near copies of each other.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*holds the same trials as")
@pytest.mark.parametrize(("estimator", "check"), list(checks()))
def test_common_check(estimator, check):
    try:
        check(estimator)
    except (AssertionError, TypeError, ValueError) as error:
        words = OWN_WORDS.get(check.func.__name__)
        if not (words and is_our_refusal(error, words)):
            raise


def test_every_public_estimator_is_checked():
    public = {
        getattr(package, name)
        for package in (
            mne_fcncp,
            mne_fcncp.artifacts,
            mne_fcncp.decoding,
            mne_fcncp.evaluation,
            mne_fcncp.fusion,
        )
        for name in package.__all__
    }
    estimators = {
        c for c in public if inspect.isclass(c) and issubclass(c, BaseEstimator)
    }
    assert estimators == {type(estimator) for estimator, _ in ESTIMATORS}


@pytest.mark.parametrize(
    ("estimator", "convert"),
    ESTIMATORS,
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_the_tags_say_which_arrays_are_taken(estimator, convert):
    tags, y = get_tags(estimator).input_tags, np.arange(12) % 2
    X = np.random.default_rng(0).random((12, 3, 32))
    parameters = inspect.signature(estimator.fit).parameters
    given = {"y": y, "sites": np.arange(12) // 6}
    others = {name: value for name, value in given.items() if name in parameters}
    for array, taken in ((X[..., 0], tags.two_d_array), (X, tags.three_d_array)):
        with nullcontext() if taken else pytest.raises((TypeError, ValueError)):
            clone(estimator).fit(array, **others)
