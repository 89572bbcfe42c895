"""Where a function takes a root, a logarithm or a quotient of its argument."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from lleest.numerics.scalarize import apply_equation

Function = Callable[[Array], Array]
# Given an equation, its operands and which of them vary, returns its results or None to run it.
Hook = Callable[[JaxprEqn, list[Any], list[bool]], list[Array] | None]


def margins(function: Function, x: Array) -> Float[Array, " k"]:
    """The quantities that depend on `x` and must stay away from zero for `function` to exist."""
    found = [jnp.zeros(0)]
    floored: list[tuple[Array, Array]] = []

    def collect(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> list[Array] | None:
        name = equation.primitive.name
        if name == "max" and sum(varies) == 1:  # max(x, 0) has the margin of x, on both sides of 0
            result = jnp.maximum(*operands)
            floored.append((result, jnp.broadcast_to(operands[varies.index(True)], result.shape)))
            return [result]
        position = int(name == "div")
        singular = name in ("sqrt", "rsqrt", "log", "log1p", "pow", "div")
        singular |= name == "integer_pow" and equation.params["y"] < 0
        if singular and varies[position] and jnp.issubdtype(operands[position].dtype, jnp.floating):
            margin = next((x for y, x in floored if y is operands[position]), operands[position])
            found.append(jnp.ravel(margin) + (name == "log1p"))
        return None

    _interpret(function, (x,), collect)
    return jnp.concatenate(found)


def has_roots(function: Callable[..., Any], *args: Any) -> bool:
    """Whether it takes a root or a power, other than a whole one, of what depends on `args`."""
    found = []

    def collect(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> None:
        found.append(_is_root(equation, varies))

    jax.eval_shape(lambda *args: _interpret(function, args, collect), *args)
    return any(found)


def truncated(function: Function, x: Array) -> Array:
    """`function(x)`, where a root or a fractional power of a negative number is 0."""
    return _interpret(function, (x,), partial(_guarded_root, operator.le))


def flat_at_zero(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, where a root of exactly 0 has derivatives of 0 rather than infinity."""
    return _interpret(function, args, partial(_guarded_root, operator.eq))


def _is_root(equation: JaxprEqn, varies: list[bool]) -> bool:
    return equation.primitive.name in ("sqrt", "pow") and varies[0]


def _guarded_root(
    compare: Any, equation: JaxprEqn, operands: list[Any], varies: list[bool]
) -> list[Array] | None:
    if not _is_root(equation, varies):
        return None
    base, *power = operands
    vanishes = compare(base, 0)
    if power:
        vanishes &= (power[0] > 0) & (power[0] % 1 != 0)
    safe = jnp.where(vanishes, 1, base)
    return [jnp.where(vanishes, 0, safe ** power[0] if power else jnp.sqrt(safe))]


def _interpret(function: Callable[..., Any], args: Sequence[Any], hook: Hook) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    results = _run(traced, leaves, [True] * len(leaves), hook)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))


def _run(closed: Any, args: Sequence[Any], varies: Sequence[bool], hook: Hook) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    known.update(zip(jaxpr.invars, args, strict=True))
    varying = {variable for variable, flag in zip(jaxpr.invars, varies, strict=True) if flag}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        flags = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if equation.primitive.name == "jit":
            results: Any = _run(equation.params["jaxpr"], operands, flags, hook)
        elif (results := hook(equation, operands, flags)) is None:
            results = apply_equation(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
        varying.update(equation.outvars if any(flags) else ())
    return [read(atom) for atom in jaxpr.outvars]
