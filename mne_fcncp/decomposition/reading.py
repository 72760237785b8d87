"""The reader of saved models."""

from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.joint import JointNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.packing import read_estimator
from mne_fcncp.storage import PathLike


def read_fcncp(fname: PathLike) -> FCNCP | JointNCP | NCP:
    """Read a saved model.

    Parameters
    ----------
    fname : path-like
        A file that the ``save`` of one of these estimators wrote.

    Returns
    -------
    FCNCP | JointNCP | NCP
        The fitted estimator.
    """
    return read_estimator(fname, FCNCP)
