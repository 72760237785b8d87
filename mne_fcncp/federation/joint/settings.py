"""The settings of a run, on which every site and the coordinator agree."""

from typing import Annotated, Literal

from pydantic import Field

from mne_fcncp.inputs.parameters import Checked, Count, NonNegative, Seed

MOST_COMPONENTS = 200


class JointSettings(Checked):
    """The parameters of `mne_fcncp.JointNCP` that define the model, checked."""

    n_components: Annotated[int, Field(ge=1, le=MOST_COMPONENTS)] | Literal["auto"] = (
        Field(
            "auto", description=f"a whole number from 1 to {MOST_COMPONENTS}, or 'auto'"
        )
    )
    n_init: Count = 8
    max_iter: Count = 250
    tol: NonNegative = 1e-8
    random_state: Seed = 0
