"""Estimates that a fit handed out as plain numbers, recognised when they are handed back.

A value for each series, or the typical value of a population, means something else as a bare
number. It is known by its identity, so that its type stays as plain as it looks, and anything
computed from it is an ordinary number.
"""

import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from lleest.statement.parameters import Param, is_param

_STATED: dict[int, Param] = {}


class _Number(np.float64):
    """NumPy's own scalars take no weak reference."""

    def __reduce__(self) -> tuple[Any, ...]:
        return np.float64, (float(self),)

    def __repr__(self) -> str:
        return repr(np.float64(float(self)))


def handed_out(stated: PyTree) -> PyTree:
    """The values of a tree of `Param`s."""

    def value_of(param: Any) -> Any:
        if not is_param(param):
            return param
        if not param.per_series and param.random is None:
            return np.array(param.value)[()]
        value = np.array(param.value) if param.value.ndim else _Number(param.value)
        _STATED[id(value)] = param
        weakref.finalize(value, _STATED.pop, id(value))
        return value

    return jax.tree.map(value_of, stated, is_leaf=is_param)


def handed_back(params: PyTree) -> PyTree:
    """With a `Param` in place of each such value."""
    if not _STATED or not any(id(x) in _STATED for x in jax.tree.leaves(params)):
        return params
    return jax.tree.map(
        lambda x: _STATED[id(x)].replace(value=x) if id(x) in _STATED else x,
        params,
        is_leaf=is_param,
    )
