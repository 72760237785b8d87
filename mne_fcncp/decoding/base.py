"""What all decoders have in common."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from mne_fcncp.decoding.trials import Layout, Trials, read_labels, read_trials
from mne_fcncp.inputs.estimator import TakesRecordings
from mne_fcncp.packing import Saveable, read_estimator, register
from mne_fcncp.storage import PathLike

register(Layout)


class Decoder(ClassifierMixin, TakesRecordings, Saveable):
    """A scikit-learn classifier of trials that saves itself without pickle.

    Parameters
    ----------
    picks : str | array-like | slice | None
        Channels to use. ``None`` takes the data channels. Bad ones are left out.
    n_steps : int
        The number of gradient steps.
    batch_size : int
        Trials in each step.
    learning_rate : float
        AdamW's rate at the first step. It falls linearly to zero.
    weight_decay : float
        AdamW's weight decay.
    random_state : int | numpy.random.Generator | numpy.random.RandomState | None
        The seed.

    Attributes
    ----------
    classes_ : ndarray, shape (n_classes,)
        The labels.
    seed_ : int
        The ``random_state`` that repeats this fit.
    """

    _format = "decoder"
    classes_: np.ndarray

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def predict(self, X: Any) -> np.ndarray:
        """Predict the class of each trial.

        Parameters
        ----------
        X : object
            Trials, as in :meth:`fit`. Channels of ``Epochs`` are matched by name.

        Returns
        -------
        labels : ndarray, shape (n_trials,)
            Entries of ``classes_``.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the fraction of trials that are classified correctly.

        Parameters
        ----------
        X : object
            Trials, as in :meth:`fit`.
        y : array, shape (n_trials,) | None
            The true classes. ``None`` takes the names in the epochs' ``event_id``.
        sample_weight : array, shape (n_trials,) | None
            The weight of each trial.

        Returns
        -------
        accuracy : float
            From 0 to 1.
        """
        predicted = self.predict(X)
        truth = read_labels(y, self._labelled(X)) if y is None else y
        return self._accuracy(truth, predicted, sample_weight)

    def _labelled(self, X: Any) -> Trials:
        return read_trials(X)

    def _accuracy(self, truth: Any, predicted: np.ndarray, weights: Any) -> float:
        found = np.unique(truth).tolist()
        if set(found).isdisjoint(self.classes_.tolist()):
            raise ValueError(
                f"The trials are labelled {found}, and the fitted classes are "
                f"{self.classes_.tolist()}. Pass y with the labels used in fit."
            )
        return float(accuracy_score(truth, predicted, sample_weight=weights))


def read_decoder(fname: PathLike) -> Any:
    """Read a decoder that was written by its ``save`` method.

    Nothing is unpickled, so a file cannot run code.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    decoder : object
        The fitted decoder, of the class that was saved.
    """
    return read_estimator(fname, Decoder)
