"""Defaults that tell an argument that was left out from the same value, given."""

from typing import Any


class Omitted:
    """A default that equals its plain value, and stays itself when copied."""

    def __call__(self) -> Any:
        """Return the plain value.

        Scikit-learn allows a default of a new type only if it is callable.
        """
        raise NotImplementedError


class _False(Omitted, int):
    def __call__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return "False"


class _Text(Omitted, str):
    def __call__(self) -> str:
        return str(self)


FALSE: Any = _False()
COMMON: Any = _Text("common")
