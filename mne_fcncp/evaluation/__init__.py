"""Model selection, grand averages and statistics."""

from mne_fcncp.decomposition.averages import Averages
from mne_fcncp.decomposition.comparison import Comparison
from mne_fcncp.evaluation.averages import grand_average
from mne_fcncp.evaluation.comparison import compare_conditions, compare_groups
from mne_fcncp.evaluation.rank import RankSweep, plot_pca, select_rank
from mne_fcncp.evaluation.regions import Regions

__all__ = [
    "Averages",
    "Comparison",
    "RankSweep",
    "Regions",
    "compare_conditions",
    "compare_groups",
    "grand_average",
    "plot_pca",
    "select_rank",
]
