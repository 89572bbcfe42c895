"""Where a function takes a root, a logarithm or a quotient of its argument."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from lleest.compiler.jaxprs import apply_equation, equations_in, is_float
from lleest.compiler.rewriting import call_with, run_with

Function = Callable[[Array], Array]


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
        for branch in equation.params["branches"] if name == "cond" else ():
            run_with(collect, branch, operands[1:], varies[1:])
        position = int(name == "div")
        singular = name in ("sqrt", "rsqrt", "log", "log1p", "pow", "div")
        singular |= name == "integer_pow" and equation.params["y"] < 0
        if singular and varies[position] and is_float(operands[position].dtype):
            margin = next((x for y, x in floored if y is operands[position]), operands[position])
            found.append(jnp.ravel(margin) + (name == "log1p"))
        return apply_equation(equation, operands)

    call_with(collect, function, x)
    return jnp.concatenate(found)


def has_roots(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _ROOTS for equation in equations_in(jaxpr))


def truncated(function: Function, x: Array) -> Array:
    """`function(x)`, where a root or a fractional power of a negative number is 0."""
    return call_with(_zero_below_zero, function, x)


_ROOTS = ("sqrt", "cbrt", "pow")


def _zero_below_zero(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> Any:
    if equation.primitive.name not in ("sqrt", "pow") or not varies[0]:
        return None
    base, *power = operands
    vanishes = base <= 0
    if power:
        vanishes &= (power[0] > 0) & (power[0] % 1 != 0)
    return [_zero_where(vanishes, equation, operands)]


def flat_at_zero(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> Any:
    """A hook under which a root or a power of exactly 0 has derivatives of 0, not infinity."""
    if equation.primitive.name not in _ROOTS or not varies[0]:
        return None
    base, *power = operands
    if not power:
        return [_zero_where(base == 0, equation, operands)]
    vanishes = (base == 0) & (power[0] > 0)
    # The first two derivatives of these are not 0, and do exist.
    whole = jnp.where(power[0] == 1, base, jnp.where(power[0] == 2, base * base, 0))
    return [jnp.where(vanishes, whole, _zero_where(vanishes, equation, operands))]


def _zero_where(vanishes: Array, equation: JaxprEqn, operands: list[Any]) -> Array:
    (root,) = apply_equation(equation, [jnp.where(vanishes, 1, operands[0]), *operands[1:]])
    return jnp.where(vanishes, 0, root)
