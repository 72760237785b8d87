"""Figures, HTML, the report and the folder of results."""

from .components import plot_components, plot_shared
from .diagnostics import plot_convergence, plot_correlations
from .markup import components_html, model_html
from .outputs import check_outputs, write_outputs
from .report import make_report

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
    "write_outputs",
]
