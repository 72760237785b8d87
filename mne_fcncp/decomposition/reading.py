"""The reader of saved models."""

from mne_fcncp.decomposition.fcncp import FCNCP
from mne_fcncp.decomposition.ncp import NCP
from mne_fcncp.packing import read_estimator
from mne_fcncp.storage import PathLike


def read_fcncp(fname: PathLike) -> FCNCP | NCP:
    """Read a saved model.

    Parameters
    ----------
    fname : path-like
        A file that `FCNCP.save` or `NCP.save` wrote.

    Returns
    -------
    FCNCP | NCP
        The fitted estimator.
    """
    return read_estimator(fname, FCNCP)
