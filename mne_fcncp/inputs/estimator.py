"""The base of every estimator: what it takes, and how it is documented."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from mne_fcncp.docstrings import inherit_entries


class TakesRecordings(BaseEstimator):
    """An estimator whose input is MNE's objects or tensors, and never a matrix.

    Parameters
    ----------
    verbose : bool | str | int | None
        MNE's log level during :meth:`fit`.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        inherit_entries(cls)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags
