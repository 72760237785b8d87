"""Model selection and statistics. All of it runs at one site, and sends nothing."""

from mne_fcncp.evaluation.comparison import (
    Comparison,
    compare_conditions,
    compare_groups,
)
from mne_fcncp.evaluation.rank import RankSweep, plot_pca, select_rank

__all__ = [
    "Comparison",
    "RankSweep",
    "compare_conditions",
    "compare_groups",
    "plot_pca",
    "select_rank",
]
