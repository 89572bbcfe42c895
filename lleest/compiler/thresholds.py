"""A function of a Gaussian state, with each jump at a threshold replaced by its best straight line.

A jump's derivative is 0 wherever it has one, so a rule that averages derivatives misses its pull.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from lleest.compiler.domains import margins
from lleest.compiler.jaxprs import apply_equation, is_float
from lleest.compiler.rewriting import call_with

Function = Callable[[Array], Array]

_SIDES = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "sign": 1}
_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "not": lambda a: 1 - a,
}


def _gauge(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> Array | None:
    """What is positive where a comparison holds."""
    name = equation.primitive.name
    if name not in _SIDES or not any(varies) or not is_float(operands[0].dtype):
        return None
    return jnp.asarray(
        operands[0] if name == "sign" else _SIDES[name] * (operands[0] - operands[1])
    )


def _at_top_level(hook: Any) -> Any:
    """Branches and loops are left as they are."""
    return lambda equation, operands, varies: (
        hook(equation, operands, varies) or apply_equation(equation, operands)
    )


def softened(function: Function, mean: Float[Array, " d"], cov: Float[Array, "d d"]) -> Function:
    def gauges(x: Array) -> list[Array]:
        found: list[Array] = []

        def collect(*arguments: Any) -> None:
            found.extend(x for x in [_gauge(*arguments)] if x is not None)

        call_with(_at_top_level(collect), function, x)
        return found

    lines = list(zip(gauges(mean), jax.jacfwd(gauges)(mean), strict=True))
    # A branch that guards a root or a logarithm must not be mixed with the other.
    mixes = not margins(function, mean).size

    def soft(x: Array) -> Array:
        remaining = iter(lines)
        shares: dict[int, tuple[Array, Array]] = {}

        def share_of(test: Any) -> Array:
            return shares[id(test)][1] if id(test) in shares else jnp.asarray(test, float)

        def hook(equation: JaxprEqn, operands: list[Any], varies: list[bool]) -> list[Any] | None:
            name, gauge = equation.primitive.name, _gauge(equation, operands, varies)
            if gauge is None and not any(id(x) in shares for x in operands):
                return None
            (hard,) = results = apply_equation(equation, operands)
            if gauge is not None:
                share = _chance(
                    gauge, *next(remaining), cov, (hard + 1) / 2 if name == "sign" else hard
                )
                if name == "sign":
                    return [2 * share - 1]
                shares[id(hard)] = hard, share
            elif name in _LOGIC:
                shares[id(hard)] = hard, _LOGIC[name](*map(share_of, operands))
            elif name == "broadcast_in_dim":
                shares[id(hard)] = hard, apply_equation(equation, [share_of(operands[0])])[0]
            elif name == "convert_element_type" and is_float(hard.dtype):
                return [share_of(operands[0]).astype(hard.dtype)]
            elif name == "select_n" and is_float(hard.dtype) and (mixes or not any(varies[1:])):
                return [operands[1] + share_of(operands[0]) * (operands[2] - operands[1])]
            return results

        return call_with(_at_top_level(hook), function, x)

    return soft


def _chance(gauge: Array, level: Array, slope: Array, cov: Array, hard: Array) -> Array:
    """That the gauge is positive, to first order in its distance from its `level` at the mean."""
    variance = ((slope @ cov) * slope).sum(-1)
    spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    z = jnp.clip(level / spread, -30, 30)
    line = (
        jax.lax.erfc(-z * 0.5**0.5) / 2
        + jnp.exp(-z * z / 2) / (2 * jnp.pi) ** 0.5 * (gauge - level) / spread
    )
    return jnp.where((variance > 0) & (abs(z) < 30), line, hard)
