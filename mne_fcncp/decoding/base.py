"""What all decoders have in common."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decoding.saving import register, write_decoder
from mne_fcncp.decoding.trials import Trials, read_labels, read_trials
from mne_fcncp.storage import PathLike


class Decoder(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier of trials that saves itself without pickle."""

    classes_: np.ndarray

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith(__package__):
            register(cls)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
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

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted decoder to an HDF5 file, which `read_decoder` opens.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-decoder.h5``.
        overwrite : bool
            Whether to replace an existing file. It survives if writing fails.
        """
        check_is_fitted(self)
        write_decoder(self, fname, overwrite)
