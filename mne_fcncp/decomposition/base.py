"""What `NCP`, `FCNCP` and `JointNCP` have in common."""

from typing import TYPE_CHECKING, Any

from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mne_fcncp.decomposition.components import Components
from mne_fcncp.inputs.tags import TakesRecordings
from mne_fcncp.packing import Saveable, register
from mne_fcncp.tensors import ITPC, Power, TrialPower

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure

for held in (Components, ITPC, Power, TrialPower):
    register(held)


class Decomposition(TransformerMixin, TakesRecordings, Saveable):
    """A scikit-learn transformer of tensors that saves, plots and reports itself."""

    _format = "decomposition"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.positive_only = True
        return tags

    def _repr_html_(self) -> str:
        from mne_fcncp import viz

        return viz.model_html(self)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        # Notebooks prefer this, and scikit-learn's would hide our table.
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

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

    def report(self, *, title: str | None = None) -> "mne.Report":
        """Gather the results, warnings, methods and diagnostics in a report.

        Parameters
        ----------
        title : str | None
            The report's title. By default it names the study and the method.

        Returns
        -------
        mne.Report
            The report. Its ``save`` writes one self-contained HTML file. Unlike
            the files of `mne_fcncp.viz.write_outputs`, other users may read it.
        """
        from mne_fcncp import viz

        check_is_fitted(self)
        return viz.make_report(self, title=title)
