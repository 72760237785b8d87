"""A classifier that adds artificial trials to its training set, and nowhere else."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decoding.base import Decoder
from mne_fcncp.decoding.emd import empirical_modes, recombine_modes
from mne_fcncp.decoding.trials import (
    Trials,
    encode_labels,
    fit_layout,
    read_labels,
    read_trials,
)
from mne_fcncp.inputs.parameters import Checked, Count, NonNegative, Seed
from mne_fcncp.memory import require_memory
from mne_fcncp.progress import log_level, warn


class _Settings(Checked):
    ratio: NonNegative
    n_modes: Count
    random_state: Seed


def _estimator_has(method: str) -> Any:
    return available_if(lambda self: hasattr(self.estimator, method))


class EMDAugmentedClassifier(MetaEstimatorMixin, Decoder):
    """Train a classifier on real trials and on artificial ones made of their modes.

    An artificial trial takes its n-th intrinsic mode function from a randomly drawn
    training trial of the same class (Zhang et al. 2019). Such trials exist only
    inside :meth:`fit`, so cross-validation never tests on one, and never trains on a
    part of a test trial.

    Parameters
    ----------
    estimator : classifier
        A classifier of trials, or a pipeline that ends in one. It is cloned, and
        gets ``Epochs`` if :meth:`fit` does, else arrays. Its ``random_state``, where
        ``None``, is drawn from this one.
    ratio : float
        Artificial trials for each real one, in every class.
    n_modes : int
        The number of modes. The slow remainder is drawn like one more.
    n_jobs : int | None
        The number of processes for the decomposition.

    Attributes
    ----------
    estimator_ : classifier
        The fitted clone.
    donors_ : ndarray, shape (n_artificial, n_modes + 1)
        The training trial from which each artificial trial took each mode.

    See Also
    --------
    TensorCNNClassifier : A classifier to wrap.
    empirical_modes, recombine_modes : The two steps of the augmentation.

    Examples
    --------
    Ten real trials give twenty artificial ones:

    >>> from mne_fcncp import decoding
    >>> epochs = decoding.simulate_imagery(1, 10, random_state=0)["site_1"]
    >>> cnn = decoding.TensorCNNClassifier(range(8, 31, 4), n_steps=20)
    >>> model = decoding.EMDAugmentedClassifier(cnn, ratio=2, random_state=0)
    >>> len(model.fit(epochs.pick(["C3", "C4"])).donors_)
    20
    """

    def __init__(
        self,
        estimator: Any,
        *,
        ratio: float = 2.0,
        n_modes: int = 4,
        picks: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool | str | int | None = None,
    ) -> None:
        self.estimator = estimator
        self.ratio = ratio
        self.n_modes = n_modes
        self.picks = picks
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Make artificial trials, and fit the estimator on them and the real ones.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
            The training trials.
        y : array, shape (n_trials,) | None
            Their classes. ``None`` takes the names in the epochs' ``event_id``.

        Returns
        -------
        self : EMDAugmentedClassifier
            The fitted classifier.
        """
        settings = _Settings.from_parameters(self.get_params(deep=False))
        rng = np.random.default_rng(settings.random_state)
        estimator = _seeded_clone(self.estimator, rng)
        layout, trials = fit_layout(read_trials(X), self.picks)
        labels = read_labels(y, trials)
        classes, targets = encode_labels(labels)
        require_memory(
            3 * trials.data.nbytes * (1 + settings.ratio),
            f"Augmenting {len(trials)} trials with ratio={settings.ratio:g}",
            "Lower the ratio, or use fewer channels.",
        )
        donors = _draw_donors(targets, settings, rng)
        with log_level(self.verbose):
            if len(donors):
                modes = empirical_modes(trials, settings.n_modes, n_jobs=self.n_jobs)
                data = np.concatenate([trials.data, recombine_modes(modes, donors)])
                trials = replace(trials, data=data, conditions=None)
            labels = np.concatenate([labels, labels[donors[:, 0]]])
            self.estimator_ = estimator.fit(_as_given(trials), labels)
        self.layout_, self.donors_, self.classes_ = layout, donors, classes
        self.seed_ = settings.random_state
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the class of each trial, without augmentation.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
            The trials.

        Returns
        -------
        labels : ndarray, shape (n_trials,)
            Entries of ``classes_``.
        """
        return self._delegate("predict", X)

    @_estimator_has("predict_proba")
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the estimator's class probabilities.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
            The trials.

        Returns
        -------
        probabilities : ndarray, shape (n_trials, n_classes)
            In the order of ``classes_``.
        """
        return self._delegate("predict_proba", X)

    @_estimator_has("decision_function")
    def decision_function(self, X: Any) -> np.ndarray:
        """Return the estimator's decision values.

        Parameters
        ----------
        X : mne.Epochs | array, shape (n_trials, n_channels, n_times)
            The trials.

        Returns
        -------
        values : ndarray, shape (n_trials,) or (n_trials, n_classes)
            As the estimator defines them.
        """
        return self._delegate("decision_function", X)

    def _delegate(self, method: str, X: Any) -> np.ndarray:
        check_is_fitted(self)
        trials = self.layout_.conform(X, same_times=False)
        return getattr(self.estimator_, method)(_as_given(trials))


def _as_given(trials: Trials) -> Any:
    # A copy, since the estimator may work in place on what could be the user's data.
    trials = replace(trials, data=trials.data.copy())
    return trials.to_epochs() if trials.info else trials.data


def _seeded_clone(estimator: Any, rng: np.random.Generator) -> Any:
    if not isinstance(estimator, BaseEstimator) or not is_classifier(estimator):
        raise TypeError(
            f"estimator is {estimator!r}. Pass a classifier, such as "
            "TensorCNNClassifier(), or a pipeline that ends in one."
        )
    estimator = clone(estimator)
    for key, value in estimator.get_params().items():
        name = key.rpartition("__")[2]
        if name == "random_state" and value is None:
            estimator.set_params(**{key: int(rng.integers(2**31))})
        if name == "cv" or (name == "early_stopping" and value is True):
            warn(
                f"The estimator splits its training set ({key}), and artificial "
                "trials will leak between those parts. Put the search around "
                "EMDAugmentedClassifier, not inside it."
            )
    return estimator


def _draw_donors(
    targets: np.ndarray, settings: _Settings, rng: np.random.Generator
) -> np.ndarray:
    classes = [np.flatnonzero(targets == target) for target in np.unique(targets)]
    return np.concatenate(
        [
            rng.choice(rows, (round(settings.ratio * len(rows)), settings.n_modes + 1))
            for rows in classes
        ]
    )
