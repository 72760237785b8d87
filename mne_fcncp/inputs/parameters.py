"""Checks of parameters and seeds: an estimator's all at once, or one by one."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)
from sklearn.utils import check_random_state

# A field's description completes the sentence "Use ...". A Literal needs none.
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
        return cls.from_values(values, parameters)

    @classmethod
    def from_values(cls, values: dict[str, Any], parameters: Mapping[str, Any]) -> Self:
        """Check ``values``. An error quotes the ``parameters`` that they stand for."""
        try:
            return cls(**values)
        except ValidationError as invalid:
            problem = invalid.errors()[0]
            if not problem["loc"]:  # a rule about several of them
                raise problem["ctx"]["error"] from None
            key = str(problem["loc"][0])
            valid = cls.model_fields[key].description or problem["ctx"]["expected"]
            raise ValueError(f"{key} is {parameters[key]!r}. Use {valid}.") from None

    @classmethod
    def _rewrite(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Put parameters that have several spellings in that of their fields."""
        return values


def omitted_if_default(*keys: str) -> Any:
    """Return a serializer for a table that has gained ``keys`` since its release.

    They are left out where they are unused, so that earlier files keep their digest.
    """

    def serialize(self: BaseModel, dump: SerializerFunctionWrapHandler) -> Any:
        fields = type(self).model_fields
        unused = [key for key in keys if getattr(self, key) == fields[key].default]
        return {key: value for key, value in dump(self).items() if key not in unused}

    return model_serializer(mode="wrap")(serialize)


def is_count(value: Any, least: int = 1, most: float = np.inf) -> bool:
    """Tell whether ``value`` is a whole number from ``least`` to ``most``."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    return whole and least <= value <= most


def check_count(value: Any, name: str, least: int = 1, most: float = np.inf) -> int:
    """Return ``value`` if it is a whole number from ``least`` to ``most``."""
    if not is_count(value, least, most):
        span = f"from {least} to {most:,}" if most < np.inf else f"of {least} or more"
        raise ValueError(f"{name} is {value!r}. Use a whole number {span}.")
    return int(value)


def check_amount(value: Any, name: str) -> None:
    """Refuse anything but a finite number of 0 or more."""
    if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise ValueError(f"{name} is {value!r}. Use a number of 0 or more.")


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        *first, last = map(repr, choices)
        valid = f"{', '.join(first)} or {last}" if first else last
        raise ValueError(f"{name} is {value!r}. Use {valid}.")


def frozen_generator(seed: int) -> np.random.RandomState:
    """Return a generator whose stream is the same in every release of NumPy."""
    return np.random.RandomState(seed % 2**32)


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
