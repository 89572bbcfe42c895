"""Where a function of (t, x, u) jumps or bends in time, read from its jaxpr.

A comparison, a rounding or a remainder of something affine in time is a *switch*. Between two
switches each keeps to one *side*, so with the sides as arguments the function is smooth, and may be
evaluated right up to a switch.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float, PyTree

from lleest.compiler.dependence import degree_after
from lleest.compiler.jaxprs import (
    WRAPPERS,
    apply_equation,
    equations_in,
    inner_jaxprs,
    is_float,
    marks_user_code,
    opened,
    scan_counts,
    walk,
)
from lleest.compiler.traced import Traced, trace

_ORDERS = frozenset(("lt", "le", "gt", "ge", "lt_to", "le_to"))
_EQUALITIES = frozenset(("eq", "ne", "eq_to"))
_ROUNDINGS = frozenset(("floor", "ceil", "round", "rem", "truncate"))
_JUMPS = _ORDERS | _ROUNDINGS | {"sign", "argmax", "argmin"}
_BENDS = frozenset(("abs", "max", "min"))
_SWITCHES = (_JUMPS - {"argmax", "argmin"}) | _BENDS | _EQUALITIES
_MAX_OPENED_TURNS = 24  # enough for a binary search
_RANKS = 64
_TIME, _STATE, _INPUTS = range(3)


class Upcoming(NamedTuple):
    """The next switch. Times count from the time at which it was sought.

    Switches that move with the parameters are told apart by a delay each, so that coinciding ones
    are met one by one, and each has its own derivative.
    """

    wait: Float[Array, ""]
    delayed_wait: Float[Array, ""]  # infinite if there is none
    moves: Bool[Array, ""]
    pace: Float[Array, ""]  # how often the most frequent periodic one comes

    def or_sooner(self, other: "Upcoming") -> "Upcoming":
        sooner = other.delayed_wait < self.delayed_wait
        chosen = Upcoming(*(jnp.where(sooner, b, a) for a, b in zip(self, other, strict=True)))
        return chosen._replace(pace=jnp.maximum(self.pace, other.pace))


def never() -> Upcoming:
    return Upcoming(jnp.zeros(()), jnp.full((), jnp.inf, float), jnp.asarray(False), jnp.zeros(()))


class Switches(NamedTuple):
    """The two functions are None if no switch was found.

    Attributes:
        find: (settings, t, u, the slopes of u, the unit of delay) -> the sides, and `Upcoming`.
        between: (settings, t, x, u, sides) -> the function's value.
        ranks: how many delays have been given out.
        in_state: it may jump as the state passes a threshold.
        unfound: it may jump at times that cannot be read.
    """

    find: Traced | None
    between: Traced | None
    ranks: int
    in_state: bool = False
    unfound: bool = False


def switches_of(
    function: Traced, settings: PyTree, variables: Sequence[Any], inputs_move: bool, ranks: int
) -> Switches:
    """`variables` stand in for (t, x, u). The delays go on from `ranks`."""
    if not any(_name(x) in _JUMPS | _BENDS for x in equations_in(function.code.jaxpr)):
        return Switches(None, None, ranks)
    finder = _Finder(ranks)

    def find(settings: PyTree, t: Array, u: PyTree, slopes: PyTree, delay: Array) -> Any:
        finder.delay, finder.upcoming = delay, never()
        rates = jnp.ones_like(t), None, slopes if inputs_move else None
        finder.run(function, settings, (t, variables[_STATE], u), rates)
        return finder.sides, finder.upcoming

    def between(settings: PyTree, t: Array, x: Array, u: PyTree, sides: list[Array]) -> Array:
        return _Follower(sides).run(
            function, settings, (t, x, u), (t, None, u if inputs_move else None)
        )

    t, _, u = variables
    found = trace(find, settings, t, u, u, t)
    if not finder.switches:
        return Switches(None, None, ranks, finder.in_state, finder.unfound)
    sides = [np.zeros(side.shape, side.dtype) for side in finder.sides]
    smooth = trace(between, settings, *variables, sides)
    return Switches(found, smooth, finder.ranks, finder.in_state, finder.unfound)


class _Value(NamedTuple):
    array: Any  # None where it is not needed
    degree: float = 0  # in time, between switches
    has_state: bool = False
    moves: bool = False  # with the settings
    slope: Any = None

    @property
    def is_affine(self) -> bool:
        return self.degree <= 1 and not self.has_state


def _name(equation: JaxprEqn) -> str:
    """That of its primitive, or "" for an operation on integers, which cannot switch by itself."""
    name = equation.primitive.name
    if not any(is_float(x.aval.dtype) for x in equation.invars[:1]):  # type: ignore[attr-defined]
        return ""
    whole = name == "convert_element_type" and equation.params["new_dtype"].kind in "iu"
    return "truncate" if whole else name


class _Walk:
    """Follows what is affine in time through a jaxpr. A subclass says what a switch does."""

    in_state = unfound = False

    def run(self, function: Traced, settings: PyTree, variables: Any, rates: Any) -> Any:
        values = [_Value(x, moves=True) for x in jax.tree.leaves((function.captured, settings))]
        for place, (variable, rate) in enumerate(zip(variables, rates, strict=True)):
            leaves = jax.tree.leaves(variable)
            slopes = jax.tree.leaves(rate) or [None] * len(leaves)
            for leaf, slope in zip(leaves, slopes, strict=True):
                values.append(_Value(leaf, slope is not None, place == _STATE, False, slope))
        return self._through(function.code.jaxpr, values)[0].array

    def _through(self, jaxpr: Any, values: Sequence[_Value]) -> list[_Value]:
        return walk(jaxpr, values, _Value, self._apply)

    def _apply(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        primitive, name = equation.primitive.name, _name(equation)
        if primitive in WRAPPERS or marks_user_code(equation):
            return self._through(equation.params[WRAPPERS.get(primitive, "call_jaxpr")], operands)
        timed, affine = any(x.degree for x in operands), all(x.is_affine for x in operands)
        if timed and affine and _is_short_search(equation):
            return self._turn_by_turn(equation, operands)
        has_state, moves = any(x.has_state for x in operands), any(x.moves for x in operands)
        if timed and affine and name in _SWITCHES and not (name == "rem" and operands[1].degree):
            side = self._side(equation, name, operands)
            degree: float = int(name in _BENDS or name == "rem")
            result = self._evaluated(lambda *xs: [_on_side(equation, name, side, *xs)], operands)
            return [
                _Value(x, degree, False, moves, slope if degree else None) for x, slope in result
            ]
        self._note_jumps(equation, operands)
        degree = degree_after(equation, [x.degree for x in operands])
        if self._skips(_Value(None, degree, has_state)):
            return [_Value(None, degree, has_state, moves)] * len(equation.outvars)
        result = self._evaluated(lambda *xs: apply_equation(equation, xs), operands)
        return [_Value(x, degree, has_state, moves, slope) for x, slope in result]

    def _note_jumps(self, equation: JaxprEqn, operands: Sequence[_Value]) -> None:
        if _name(equation) in _JUMPS:
            in_state = any(x.has_state for x in operands)
            self.in_state |= in_state
            self.unfound |= not in_state and any(x.degree for x in operands)
        elif equation.primitive.name == "cond":
            for branch in equation.params["branches"]:
                self._look_into(branch, operands[1:])
        elif equation.primitive.name == "custom_jvp_call":
            self._look_into(equation.params["call_jaxpr"], operands)
        else:  # a loop, in which anything may reach anything
            mixed = _Value(None, max(x.degree for x in [*operands, _Value(None)]))
            mixed = mixed._replace(has_state=any(x.has_state for x in operands))
            for inner in inner_jaxprs(equation):
                self._look_into(inner, [mixed] * len(opened(inner)[0].invars))

    def _look_into(self, jaxpr: Any, operands: Sequence[_Value]) -> None:
        """Nothing inside is a switch that can be landed on."""

        def apply(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
            if equation.primitive.name in WRAPPERS:
                return walk(
                    equation.params[WRAPPERS[equation.primitive.name]], operands, _Value, apply
                )
            self._note_jumps(equation, operands)
            timed, has_state = any(x.degree for x in operands), any(x.has_state for x in operands)
            return [_Value(None, math.inf if timed else 0, has_state)] * len(equation.outvars)

        walk(jaxpr, operands, _Value, apply)

    def _turn_by_turn(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        fixed = scan_counts(equation.params)[0]
        carried = operands[fixed:]
        for _ in range(equation.params["length"]):
            carried = self._through(equation.params["jaxpr"], [*operands[:fixed], *carried])
        return carried

    def _side(self, equation: JaxprEqn, name: str, operands: list[_Value]) -> Array:
        raise NotImplementedError

    def _skips(self, value: _Value) -> bool:
        return False

    def _evaluated(self, function: Any, operands: list[_Value]) -> list[tuple[Any, Any]]:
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


class _Finder(_Walk):
    """Computes only what is affine, with its slope, and notes the sides and the next switch."""

    delay: Array
    upcoming: Upcoming

    def __init__(self, ranks: int) -> None:
        self.ranks, self.switches = ranks, 0
        self.sides: list[Array] = []

    def _skips(self, value: _Value) -> bool:
        return not value.is_affine

    def _evaluated(self, function: Any, operands: list[_Value]) -> list[tuple[Any, Any]]:
        timed = {i: x for i, x in enumerate(operands) if x.slope is not None}
        if not timed:
            return super()._evaluated(function, operands)

        def of_timed(chosen: dict[int, Array]) -> list[Array]:
            return function(*(chosen.get(i, x.array) for i, x in enumerate(operands)))

        point, slopes = ({i: x[field] for i, x in timed.items()} for field in (0, -1))
        return list(zip(*jax.jvp(of_timed, (point,), (slopes,)), strict=True))

    def _side(self, equation: JaxprEqn, name: str, operands: list[_Value]) -> Array:
        def gauge(a: Array, b: Any = None) -> list[Array]:
            return [a if b is None else a / b if name == "rem" else a - b]

        ((level, slope),) = self._evaluated(gauge, operands)
        moves, delay = any(x.moves for x in operands), jnp.zeros(level.shape)
        if moves and name not in _EQUALITIES:
            ranks = (self.ranks + np.arange(level.size).reshape(level.shape)) % _RANKS
            delay, self.ranks = self.delay * (1 + ranks), self.ranks + level.size
        seen, rising = jax.lax.stop_gradient((level - slope * delay, jnp.sign(slope)))
        if name in _ROUNDINGS:
            edge = 0.5 * (name == "round")
            below = jnp.where(rising < 0, jnp.ceil(seen - edge) - 1, jnp.floor(seen - edge)) + edge
            side = jnp.where(rising == 0, seen, below + 0.5)
            target, ahead = below + (rising > 0), rising != 0
        else:
            side = jnp.where(seen == 0, rising, jnp.sign(seen))
            target, ahead = jnp.zeros_like(seen), side * rising < 0
        if name not in _EQUALITIES:
            ahead &= jnp.isfinite(seen)
            wait = jnp.where(ahead, target - level, 0) / jnp.where(ahead, slope, 1)
            pace = abs(slope).max() if name in _ROUNDINGS else 0.0
            self._note(wait.ravel(), jnp.where(ahead, wait + delay, jnp.inf).ravel(), moves, pace)
        self.sides.append(side.astype(level.dtype))
        return self.sides[-1]

    def _note(self, waits: Array, delayed: Array, moves: bool, pace: Any) -> None:
        self.switches += 1
        first = jnp.argmin(delayed) if len(waits) > 1 else 0
        soonest, pace = jax.lax.stop_gradient((delayed[first], pace))
        found = Upcoming(waits[first], soonest, jnp.asarray(moves), pace)
        self.upcoming = self.upcoming.or_sooner(found)


class _Follower(_Walk):
    """Computes everything, on the sides that it is given."""

    def __init__(self, sides: Sequence[Array]) -> None:
        self._sides: Iterator[Array] = iter(sides)

    def _side(self, equation: JaxprEqn, name: str, operands: list[_Value]) -> Array:
        return next(self._sides)
