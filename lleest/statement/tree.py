"""The base of the library's pytrees."""

import dataclasses
from typing import Any

import equinox as eqx


class Tree(eqx.Module):
    """A module whose methods are ordinary ones.

    Equinox makes each bound method a module too, which takes longer than filtering a series.
    """

    __getattribute__ = object.__getattribute__


def static_field(default: Any = dataclasses.MISSING) -> Any:
    """For a dataclass that is registered with JAX."""
    return dataclasses.field(default=default, metadata={"static": True})
