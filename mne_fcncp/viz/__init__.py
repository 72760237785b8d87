"""Figures, HTML, the report and the folder of results."""

from mne_fcncp.viz.components import plot_components, plot_shared
from mne_fcncp.viz.diagnostics import plot_convergence, plot_correlations
from mne_fcncp.viz.markup import components_html
from mne_fcncp.viz.report.document import make_report, model_html
from mne_fcncp.viz.report.outputs import check_outputs, write_outputs
from mne_fcncp.viz.report.views import view_of

# The figures, the HTML and the report are public only as methods of fitted objects.
__all__ = [
    "check_outputs",
    "components_html",
    "make_report",
    "model_html",
    "plot_components",
    "plot_convergence",
    "plot_correlations",
    "plot_shared",
    "view_of",
    "write_outputs",
]
