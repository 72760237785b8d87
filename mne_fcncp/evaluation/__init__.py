"""Model selection and statistics."""

from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.evaluation.comparison import compare_conditions, compare_groups
from mne_fcncp.evaluation.rank import RankSweep, plot_pca, select_rank

__all__ = [
    "Comparison",
    "RankSweep",
    "compare_conditions",
    "compare_groups",
    "plot_pca",
    "select_rank",
]
