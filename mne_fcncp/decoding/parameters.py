"""From a decoder's parameters to checked settings."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mne_fcncp.decomposition.parameters import draw_seed, to_plain

# A field's description completes the sentence "Use ...".
Count = Annotated[int, Field(ge=1, description="a whole number of 1 or more")]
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
        values = {key: to_plain(parameters[key]) for key in cls.model_fields}
        values["random_state"] = draw_seed(parameters["random_state"])
        try:
            return cls(**values)
        except ValidationError as invalid:
            key = str(invalid.errors()[0]["loc"][0])
            valid = cls.model_fields[key].description
            raise ValueError(f"{key} is {parameters[key]!r}. Use {valid}.") from None
