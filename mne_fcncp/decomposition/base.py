"""What `NCP` and `FCNCP` have in common."""

from typing import TYPE_CHECKING, Any

import mne
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition.saving import write_model
from mne_fcncp.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Decomposition(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer of tensors that saves, plots and reports itself."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = True
        return tags

    def _repr_html_(self) -> str:
        from mne_fcncp import viz

        return viz.model_html(self)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        # Notebooks prefer this, and scikit-learn's would hide our table.
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Write the fitted model to an HDF5 file, which `read_fcncp` opens.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-fcncp.h5``.
        overwrite : bool
            Whether to replace an existing file. It survives if writing fails.
        """
        check_is_fitted(self)
        write_model(self, fname, overwrite)

    def plot_convergence(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot how the fit converged.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes | None
            Where to draw.
        show : bool
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        from mne_fcncp import viz

        check_is_fitted(self)
        return viz.plot_convergence(self, axes=axes, show=show)

    def report(self, *, title: str | None = None) -> mne.Report:
        """Gather data, convergence, components, stability and methods in a report.

        Parameters
        ----------
        title : str | None
            The report's title.

        Returns
        -------
        mne.Report
            The report. Its ``save`` writes one self-contained HTML file.
        """
        from mne_fcncp import viz

        check_is_fitted(self)
        return viz.make_report(self, title=title)
