"""A loop's body as straight-line code on scalars, with its other work moved before the loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from lleest.numerics.scalarize import ELEMENTWISE, apply_equation, is_plain
from lleest.numerics.unrolled import is_constant

# Cheaper to repeat in every turn than to pass in.
_CHEAP = frozenset(
    """abs add add_any broadcast_in_dim convert_element_type copy eq ge gt integer_pow le lt max min
    mul ne neg select_n square stop_gradient sub""".split()  # noqa: SIM905
)
# Beyond these, and the threefold that a derivative adds, LLVM's time to compile a kernel soars.
_MAX_OPERATIONS, _MAX_OPERANDS = 1000, 48


class _Operation(NamedTuple):
    """An equation whose operands and results are numbered, across nested calls."""

    equation: Any
    operands: list[int]
    results: list[int]

    @property
    def is_scalar(self) -> bool:
        avals = [atom.aval for atom in (*self.equation.invars, *self.equation.outvars)]
        plain = all(is_plain(aval) and aval.shape == () for aval in avals)
        return plain and self.equation.primitive.name in ELEMENTWISE | _CHEAP


def scalar_program(traced: Any) -> tuple[Any, list[Array]] | None:
    """A jaxpr from (*constants, *inputs) to the outputs of `traced`, and those constants.

    It is None if something that depends on the inputs is not elementwise code on scalars, or if
    the program is too large.
    """
    if traced.effects or any(aval.shape for aval in traced.in_avals):
        return None
    inputs = list(range(len(traced.in_avals)))
    values: list[Any] = [None] * len(inputs)
    operations: list[_Operation] = []
    outputs = _flatten(traced, inputs, values, operations)
    varying = _reached(operations, inputs)
    unknown = _reached(operations, [i for i, x in enumerate(values) if not is_constant(x)])

    def belongs_inside(operation: _Operation) -> bool:
        cheap = operation.equation.primitive.name in _CHEAP or operation.results[0] not in unknown
        return (cheap and operation.is_scalar) or operation.results[0] in varying

    inside, free = _needed(operations, outputs, belongs_inside)
    if len(inside) > _MAX_OPERATIONS or not all(operation.is_scalar for operation in inside):
        return None
    _run(_needed(operations, free, lambda _: True)[0], values)
    passed = [i for i in free if i not in varying and not is_constant(values[i])]
    if len(passed) + len(inputs) > _MAX_OPERANDS:
        return None

    def program(*arguments: Array) -> list[Array]:
        known: dict[int, Any] = {i: np.asarray(values[i]) for i in set(free) - {*passed, *inputs}}
        for i, argument in zip([*passed, *inputs], arguments, strict=True):
            known[i] = argument
        _run(inside, known)
        return [known[i] for i in outputs]

    constants = [values[i] for i in passed]
    return jax.make_jaxpr(program)(*constants, *traced.in_avals), constants


def _flatten(
    closed: Any, arguments: list[int], values: list[Any], operations: list[_Operation]
) -> list[int]:
    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    def read(atom: Any) -> int:
        aval = atom.aval
        return new(np.asarray(atom.val, aval.dtype)) if isinstance(atom, Literal) else at[atom]

    jaxpr = closed.jaxpr
    at = dict(zip(jaxpr.constvars, map(new, closed.consts), strict=True))
    at.update(zip(jaxpr.invars, arguments, strict=True))
    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name == "jit":
            results = _flatten(equation.params["jaxpr"], operands, values, operations)
        else:
            results = [new() for _ in equation.outvars]
            operations.append(_Operation(equation, operands, results))
        at.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _reached(operations: list[_Operation], sources: Sequence[int]) -> set[int]:
    found = set(sources)
    for operation in operations:
        if found.intersection(operation.operands):
            found.update(operation.results)
    return found


def _needed(
    operations: list[_Operation], outputs: Sequence[int], eligible: Callable[[_Operation], bool]
) -> tuple[list[_Operation], list[int]]:
    """The eligible operations that lead to `outputs`, and the values that they start from."""
    kept, wanted = [], set(outputs)
    for operation in reversed(operations):
        if wanted.intersection(operation.results) and eligible(operation):
            kept.append(operation)
            wanted.difference_update(operation.results)
            wanted.update(operation.operands)
    return kept[::-1], sorted(wanted)


def _run(operations: list[_Operation], values: Any) -> None:
    for equation, operands, results in operations:
        found = apply_equation(equation, [values[i] for i in operands])
        for i, value in zip(results, found, strict=True):
            values[i] = value
