from . import datasets, evaluation, study, viz
from .decomposition import FCNCP, NCP, Components, JointNCP, read_fcncp
from .inputs.bids import find_subjects
from .tensors import ERSP, ITPC, Power, TrialPower

__version__: str
__all__ = [
    "ERSP",
    "FCNCP",
    "ITPC",
    "NCP",
    "Components",
    "JointNCP",
    "Power",
    "TrialPower",
    "datasets",
    "evaluation",
    "find_subjects",
    "read_fcncp",
    "study",
    "viz",
]
