"""All that the sites of a transfer study must agree on."""

from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from mne_fcncp.inputs.parameters import Checked, Count, NonNegative, Positive, Seed

MIN_TRIALS = 3  # of each class at a site: the mean of fewer is nearly one trial's own
N_KERNEL_FEATURES = 256


def _decreasing(sizes: list[int]) -> list[int]:
    if any(b >= a for a, b in pairwise(sizes)) or not 2 <= sizes[-1] <= 64:
        raise ValueError("the sizes must decrease, and end at 2 to 64")
    return sizes


def _increasing(pair: list[float]) -> list[float]:
    if pair[0] >= pair[1]:
        raise ValueError("the first value must be below the second")
    return pair


_Pair = Field(min_length=2, max_length=2), AfterValidator(_increasing)


class TransferSettings(Checked):
    """The parameters of `FederatedTransferClassifier` that shape its result."""

    dims: Annotated[
        list[int],
        Field(
            min_length=1,
            description="decreasing whole numbers that end at 2 to 64, such as (16, 4)",
        ),
        AfterValidator(_decreasing),
    ] = [24]  # noqa: RUF012
    band: Annotated[
        Annotated[list[Positive], *_Pair] | None,
        Field(description="None, or two rising frequencies above 0 Hz"),
    ] = None
    window: Annotated[
        Annotated[list[float], *_Pair] | None,
        Field(description="None, or a start and a later end in seconds"),
    ] = None
    mmd_weight: NonNegative = 3.0
    stiffness: NonNegative = 3.0
    alpha: NonNegative = 10.0
    n_rounds: Count = 25
    local_steps: Count = 2
    learning_rate: Positive = 0.3
    random_state: Seed = 0

    @property
    def n_features(self) -> int:
        """The dimension of the common space's tangent space."""
        return self.dims[-1] * (self.dims[-1] + 1) // 2
