"""From an estimator's parameters to checked settings."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from sklearn.utils import check_random_state

# A field's description completes the sentence "Use ...".
Count = Annotated[int, Field(ge=1, description="a whole number of 1 or more")]
Whole = Annotated[int, Field(ge=0, description="a whole number of 0 or more")]
Positive = Annotated[float, Field(gt=0, description="a number above 0")]
NonNegative = Annotated[float, Field(ge=0, description="a number of 0 or more")]
Seed = Annotated[
    int,
    Field(
        ge=0,
        description="None, a whole number of 0 or more, or a NumPy random generator",
    ),
]


class Checked(BaseModel):
    """Settings whose fields are named as an estimator's parameters."""

    model_config = ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False
    )

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Self:
        """Check the parameters that are fields, and draw the seed."""
        values = cls._rewrite(
            {k: to_plain(v) for k, v in parameters.items() if k in cls.model_fields}
        )
        values["random_state"] = draw_seed(parameters["random_state"])
        try:
            return cls(**values)
        except ValidationError as invalid:
            problem = invalid.errors()[0]
            if not problem["loc"]:  # a rule about several of them
                raise problem["ctx"]["error"] from None
            key = str(problem["loc"][0])
            valid = cls.model_fields[key].description
            raise ValueError(f"{key} is {parameters[key]!r}. Use {valid}.") from None

    @classmethod
    def _rewrite(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Put parameters that have several spellings in that of their fields."""
        return values


def draw_seed(random_state: Any) -> Any:
    """Return one whole number that stands for a scikit-learn ``random_state``."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return to_plain(random_state)


def to_plain(value: Any) -> Any:
    """Rewrite NumPy values and other containers in the types that settings take."""
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    return value
