"""Following what is affine in time through a jaxpr, to the operations that switch on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from lleest.compiler.dependence import degree_after
from lleest.compiler.jaxprs import (
    WRAPPERS,
    apply_equation,
    inner_jaxprs,
    is_float,
    marks_user_code,
    opened,
    scan_counts,
    walk,
)
from lleest.compiler.traced import Traced

_ORDERS = frozenset(("lt", "le", "gt", "ge", "lt_to", "le_to"))
EQUALITIES = frozenset(("eq", "ne", "eq_to"))
ROUNDINGS = frozenset(("floor", "ceil", "round", "rem", "truncate"))
JUMPS = _ORDERS | ROUNDINGS | {"sign", "argmax", "argmin"}
BENDS = frozenset(("abs", "max", "min"))
_SWITCHES = (JUMPS - {"argmax", "argmin"}) | BENDS | EQUALITIES
_MAX_OPENED_TURNS = 24  # enough for a binary search
STATE = 1  # its place among the variables


class Value(NamedTuple):
    array: Any  # None where it is not needed
    degree: float = 0  # in time, between switches
    has_state: bool = False
    moves: bool = False  # with the settings
    slope: Any = None

    @property
    def is_affine(self) -> bool:
        return self.degree <= 1 and not self.has_state


def name_of(equation: JaxprEqn) -> str:
    """That of its primitive, or "" for an operation on integers, which cannot switch by itself."""
    name = equation.primitive.name
    if not any(is_float(x.aval.dtype) for x in equation.invars[:1]):  # type: ignore[attr-defined]
        return ""
    whole = name == "convert_element_type" and equation.params["new_dtype"].kind in "iu"
    return "truncate" if whole else name


class Walk:
    """Follows what is affine in time through a jaxpr. A subclass says what a switch does."""

    in_state = unfound = False

    def run(self, function: Traced, settings: PyTree, variables: Any, rates: Any) -> Any:
        values = [Value(x, moves=True) for x in jax.tree.leaves((function.captured, settings))]
        for place, (variable, rate) in enumerate(zip(variables, rates, strict=True)):
            leaves = jax.tree.leaves(variable)
            slopes = jax.tree.leaves(rate) or [None] * len(leaves)
            for leaf, slope in zip(leaves, slopes, strict=True):
                values.append(Value(leaf, slope is not None, place == STATE, False, slope))
        return self._through(function.code.jaxpr, values)[0].array

    def _through(self, jaxpr: Any, values: Sequence[Value]) -> list[Value]:
        return walk(jaxpr, values, Value, self._apply)

    def _apply(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        primitive, name = equation.primitive.name, name_of(equation)
        if primitive in WRAPPERS or marks_user_code(equation):
            return self._through(equation.params[WRAPPERS.get(primitive, "call_jaxpr")], operands)
        timed, affine = any(x.degree for x in operands), all(x.is_affine for x in operands)
        if timed and affine and _is_short_search(equation):
            return self._turn_by_turn(equation, operands)
        has_state, moves = any(x.has_state for x in operands), any(x.moves for x in operands)
        if timed and affine and name in _SWITCHES and not (name == "rem" and operands[1].degree):
            side = self._side(equation, name, operands)
            degree: float = int(name in BENDS or name == "rem")
            result = self._evaluated(lambda *xs: [_on_side(equation, name, side, *xs)], operands)
            return [
                Value(x, degree, False, moves, slope if degree else None) for x, slope in result
            ]
        self._note_jumps(equation, operands)
        degree = degree_after(equation, [x.degree for x in operands])
        if self._skips(Value(None, degree, has_state)):
            return [Value(None, degree, has_state, moves)] * len(equation.outvars)
        result = self._evaluated(lambda *xs: apply_equation(equation, xs), operands)
        return [Value(x, degree, has_state, moves, slope) for x, slope in result]

    def _note_jumps(self, equation: JaxprEqn, operands: Sequence[Value]) -> None:
        if name_of(equation) in JUMPS:
            in_state = any(x.has_state for x in operands)
            self.in_state |= in_state
            self.unfound |= not in_state and any(x.degree for x in operands)
        elif equation.primitive.name == "cond":
            for branch in equation.params["branches"]:
                self._look_into(branch, operands[1:])
        elif equation.primitive.name == "custom_jvp_call":
            self._look_into(equation.params["call_jaxpr"], operands)
        else:  # a loop, in which anything may reach anything
            mixed = Value(None, max(x.degree for x in [*operands, Value(None)]))
            mixed = mixed._replace(has_state=any(x.has_state for x in operands))
            for inner in inner_jaxprs(equation):
                self._look_into(inner, [mixed] * len(opened(inner)[0].invars))

    def _look_into(self, jaxpr: Any, operands: Sequence[Value]) -> None:
        """Nothing inside is a switch that can be landed on."""

        def apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
            if equation.primitive.name in WRAPPERS:
                return walk(
                    equation.params[WRAPPERS[equation.primitive.name]], operands, Value, apply
                )
            self._note_jumps(equation, operands)
            timed, has_state = any(x.degree for x in operands), any(x.has_state for x in operands)
            return [Value(None, math.inf if timed else 0, has_state)] * len(equation.outvars)

        walk(jaxpr, operands, Value, apply)

    def _turn_by_turn(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        fixed = scan_counts(equation.params)[0]
        carried = operands[fixed:]
        for _ in range(equation.params["length"]):
            carried = self._through(equation.params["jaxpr"], [*operands[:fixed], *carried])
        return carried

    def _side(self, equation: JaxprEqn, name: str, operands: list[Value]) -> Array:
        raise NotImplementedError

    def _skips(self, value: Value) -> bool:
        return False

    def _evaluated(self, function: Any, operands: list[Value]) -> list[tuple[Any, Any]]:
        """Each result with its slope."""
        return [(x, None) for x in function(*(x.array for x in operands))]


def _is_short_search(equation: JaxprEqn) -> bool:
    """A scan that only carries values, as in `searchsorted` and `interp`."""
    if equation.primitive.name != "scan" or equation.params["length"] > _MAX_OPENED_TURNS:
        return False
    fixed, carried = scan_counts(equation.params)
    return (len(equation.invars), len(equation.outvars)) == (fixed + carried, carried)


def _on_side(equation: JaxprEqn, name: str, side: Array, a: Array, b: Any = None) -> Array:
    """`side` is the sign of a - b, or for a rounding a point in its operand's interval."""
    if name == "abs":
        return a * side.astype(a.dtype)
    if name in ("max", "min"):
        return jnp.where(jnp.isnan(side), jnp.nan, jnp.where((side > 0) == (name == "max"), a, b))
    if name == "rem":
        return a - jnp.trunc(side) * b
    return apply_equation(equation, [side] if b is None else [side, jnp.zeros_like(side)])[0]
