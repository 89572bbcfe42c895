"""Where a function takes a root, a logarithm or a quotient of its argument."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

Function = Callable[[Array], Array]
# Given an equation, its operands and which of them vary, returns its results or None to run it.
Hook = Callable[[JaxprEqn, list[Any], list[bool]], list[Array] | None]


def margins(function: Function, x: Array) -> Float[Array, " k"]:
    """The quantities that depend on `x` and must stay away from zero for `function` to exist."""
    found = [jnp.zeros(0)]

    def collect(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> None:
        name = equation.primitive.name
        position = int(name == "div")
        singular = name in ("sqrt", "rsqrt", "log", "log1p", "pow", "div")
        singular |= name == "integer_pow" and equation.params["y"] < 0
        if singular and varies[position] and jnp.issubdtype(operands[position].dtype, jnp.floating):
            found.append(jnp.ravel(operands[position]) + (name == "log1p"))

    _run(jax.make_jaxpr(function)(x), [x], [True], collect)
    return jnp.concatenate(found)


def truncated(function: Function, x: Array) -> Array:
    """`function(x)`, where a root or a fractional power of a negative number is 0."""

    def guard(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> list[Array] | None:
        if equation.primitive.name not in ("sqrt", "pow") or not varies[0]:
            return None
        base, *power = operands
        outside = (base <= 0) & (power[0] % 1 != 0 if power else True)
        safe = jnp.where(outside, 1, base)
        return [jnp.where(outside, 0, safe ** power[0] if power else jnp.sqrt(safe))]

    return _run(jax.make_jaxpr(function)(x), [x], [True], guard)[0]


def _run(closed: Any, args: Sequence[Any], varies: Sequence[bool], hook: Hook) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    known.update(zip(jaxpr.invars, args, strict=True))
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, [read(atom) for atom in equation.invars]
        flags = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if primitive.name == "jit":
            results: Any = _run(equation.params["jaxpr"], operands, flags, hook)
        elif (results := hook(equation, operands, flags)) is None:
            results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        known.update(zip(equation.outvars, results, strict=True))
        varying.update(equation.outvars if any(flags) else ())
    return [read(atom) for atom in jaxpr.outvars]
