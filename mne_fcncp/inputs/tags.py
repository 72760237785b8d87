"""What scikit-learn is told of an estimator's input."""

from sklearn.base import BaseEstimator
from sklearn.utils import Tags


class TakesRecordings(BaseEstimator):
    """An estimator whose input is MNE's objects or tensors, and never a matrix."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags
