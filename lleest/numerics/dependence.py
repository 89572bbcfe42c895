"""How a function depends on its arguments, read from its jaxpr."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal


class Dependence(IntEnum):
    NONE = 0
    AFFINE = 1
    GENERAL = 2


# Index and predicate operands are not floats, so they are never affine.
_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack sub tile transpose unstack""".split()  # noqa: SIM905
)


def dependence(function: Callable[..., Any], args: Sequence[Any], on: Sequence[int]) -> Dependence:
    """The joint dependence on the arguments at positions `on`. It may overstate, never less."""
    traced = jax.make_jaxpr(function)(*args)
    degrees = [int(i in on) for i, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    return Dependence(max(_propagate(traced.jaxpr, degrees), default=0))


def _propagate(jaxpr: Any, degrees: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, degrees, strict=True))

    def read(atom: Any) -> int:
        return 0 if isinstance(atom, Literal) else known.get(atom, 0)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = _propagate(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_degree(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _degree(equation: JaxprEqn, operands: Sequence[int]) -> int:
    name = equation.primitive.name
    if not any(operands):
        return Dependence.NONE
    dtypes = [getattr(variable.aval, "dtype", bool) for variable in equation.outvars]
    if not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        return Dependence.GENERAL
    if name in _LINEAR or (name == "div" and not operands[1]):
        return max(operands)
    if name in ("mul", "dot_general"):
        return min(sum(operands), Dependence.GENERAL)
    return Dependence.GENERAL
