"""Run an array function on unrolled scalars, by interpreting its jaxpr.

Zeros come from the structure of the program, never from values at sample points.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from lleest.numerics.unrolled import (
    Entry,
    Unrolled,
    add,
    boxed,
    dense,
    is_constant,
    is_zero,
    map_entries,
    multiply,
    stacked,
    subtract,
    sum_entries,
)

# Past these sizes (a neural network, say) unrolling costs more to compile than it saves.
_MAX_OPERATIONS = 600
_MAX_TRACED_SIZE = 64
_MAX_ARRAY_SIZE = 20_000

ELEMENTWISE = frozenset(
    """abs acos acosh and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type cos cosh
    digamma div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
    logistic lt max min ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
    stop_gradient tan tanh""".split()  # noqa: SIM905
)
_FOLDING = {"add": add, "add_any": add, "sub": subtract, "mul": multiply}
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "abs")
}
# Primitives that only move entries, with the positions of the operands that they move.
_MOVED_OPERANDS = {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "pad": slice(2),
    "rev": slice(1),
    "scatter": slice(0, 3, 2),
    "split": slice(1),
    "tile": slice(1),
}


class _TooLargeError(Exception):
    pass


def scalarize(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` with each output an `Unrolled`, or None if that would be too large."""
    is_leaf = lambda node: isinstance(node, Unrolled)  # noqa: E731
    leaves, structure = jax.tree.flatten(args, is_leaf=is_leaf)
    dtype = jax.numpy.result_type(float)
    shapes = [jax.ShapeDtypeStruct(getattr(leaf, "shape", ()), dtype) for leaf in leaves]
    traced, outputs = jax.make_jaxpr(function, return_shape=True)(
        *jax.tree.unflatten(structure, shapes)
    )
    try:
        results = _Interpreter().run(traced, [boxed(leaf) for leaf in leaves])
    except _TooLargeError:
        return None
    return jax.tree.unflatten(jax.tree.structure(outputs), map(Unrolled, results))


def evaluate(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`: on arrays, or with unrolled outputs if any argument is unrolled."""
    if not any(isinstance(arg, Unrolled) for arg in args):
        return function(*args)
    result = scalarize(function, *args)
    if result is None:
        arrays = [dense(arg) if isinstance(arg, Unrolled) else arg for arg in args]
        return jax.tree.map(Unrolled, function(*arrays))
    return result


class _Interpreter:
    def __init__(self) -> None:
        self.operations = 0

    def run(self, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        if any(not is_constant(c) and c.size > _MAX_TRACED_SIZE for c in closed.consts):
            raise _TooLargeError
        known = dict(zip(jaxpr.constvars, map(boxed, closed.consts), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> np.ndarray:
            return boxed(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            if any(getattr(v.aval, "size", 0) > _MAX_ARRAY_SIZE for v in equation.outvars):
                raise _TooLargeError
            results = self.apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: JaxprEqn, boxes: list[np.ndarray]) -> list[np.ndarray]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self.run(params["jaxpr"], boxes)
        if not all(is_plain(atom.aval) for atom in (*equation.invars, *equation.outvars)):
            raise _TooLargeError
        if name in _FOLDING:
            return [self.entrywise(_FOLDING[name], *boxes)]
        if name in ELEMENTWISE:
            return [self.entrywise(lambda *entries: _elementwise(equation, entries), *boxes)]
        if name == "reduce_sum":
            return [sum_entries(boxes[0], params["axes"])]
        if name == "dot_general":
            return [self.contract(boxes[0], boxes[1], params["dimension_numbers"])]
        if name == "unstack":
            parts = np.moveaxis(boxes[0], params["axis"], 0)
            return [parts[i, ...] for i in range(len(parts))]
        rearranged = _rearrange(equation, boxes)
        if rearranged is not None:
            return [rearranged]
        return _move(equation, boxes) or _on_arrays(equation, boxes)

    def entrywise(self, function: Callable[..., Entry], *boxes: np.ndarray) -> np.ndarray:
        def counted(*entries: Entry) -> Entry:
            result = function(*entries)
            self.operations += not is_constant(result) and all(result is not e for e in entries)
            if self.operations > _MAX_OPERATIONS:
                raise _TooLargeError
            return result

        return map_entries(counted, *boxes)

    def contract(self, left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
        (left_summed, right_summed), (left_batch, right_batch) = dimensions
        batch, summed = len(left_batch), len(left_summed)
        shared = range(batch + summed)
        left = np.moveaxis(left, (*left_batch, *left_summed), shared)
        right = np.moveaxis(right, (*right_batch, *right_summed), shared)
        if left.size * right.size > _MAX_ARRAY_SIZE * np.prod(left.shape[: len(shared)]):
            raise _TooLargeError
        ndim = left.ndim + right.ndim - len(shared)
        products = self.entrywise(
            multiply,
            np.expand_dims(left, tuple(range(left.ndim, ndim))),
            np.expand_dims(right, tuple(range(len(shared), left.ndim))),
        )
        return sum_entries(products, shared[batch:])


def is_plain(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _dtypes(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval.dtype for atom in atoms]


def apply_equation(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _bind(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    if not all(map(is_constant, operands)):
        return apply_equation(equation, operands)
    with jax.core.eval_context():
        return apply_equation(equation, operands)


def _elementwise(equation: JaxprEqn, entries: Sequence[Entry]) -> Entry:
    name, first = equation.primitive.name, entries[0]
    (dtype,) = _dtypes(equation.outvars)
    if name == "convert_element_type":
        if is_constant(first):
            return np.asarray(first).astype(dtype).item()
        if first.dtype == dtype:
            return first
    if name == "select_n":
        if is_constant(first):
            return entries[1 + int(first)]
        if all(map(is_zero, entries[1:])):
            return entries[1]
    if name == "div" and is_zero(first) and not is_zero(entries[1]):
        return first
    if name == "integer_pow" and equation.params["y"] == 1:
        return first
    if name in _ON_CONSTANTS and all(map(is_constant, entries)):
        return _ON_CONSTANTS[name](*entries)
    operands = [
        np.asarray(entry, dtype) if is_constant(entry) else entry
        for entry, dtype in zip(entries, _dtypes(equation.invars), strict=True)
    ]
    (result,) = _bind(equation, operands)
    return result.item() if is_constant(result) else result


def _rearrange(equation: JaxprEqn, boxes: list[np.ndarray]) -> np.ndarray | None:
    """The common moves, in NumPy: going through XLA would compile each one."""
    params = equation.params
    shape = equation.outvars[0].aval.shape if equation.outvars else ()  # type: ignore[attr-defined]
    match equation.primitive.name:
        case "broadcast_in_dim":
            new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            order = np.argsort(params["broadcast_dimensions"])
            return np.broadcast_to(np.expand_dims(boxes[0].transpose(order), new), shape)
        case "squeeze" | "copy":
            return boxes[0].reshape(shape)
        case "reshape" if params["dimensions"] is None:
            return boxes[0].reshape(shape)
        case "transpose":
            return boxes[0].transpose(params["permutation"])
        case "concatenate":
            return np.concatenate(boxes, params["dimension"])
        case "stack":
            return np.stack(boxes, params["axis"])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            cuts: Any = map(slice, params["start_indices"], params["limit_indices"], strides)
            return boxes[0][(*cuts, ...)]
        case "iota":
            return boxed(np.indices(shape, params["dtype"])[params["dimension"]])
    return None


def _move(equation: JaxprEqn, boxes: list[np.ndarray]) -> list[np.ndarray] | None:
    """Find where the entries go by running the primitive on their serial numbers."""
    moved = range(len(boxes))[_MOVED_OPERANDS.get(equation.primitive.name, slice(0))]
    indices = [box for i, box in enumerate(boxes) if i not in moved]
    if not moved or not all(is_constant(entry) for box in indices for entry in box.flat):
        return None
    dtypes = _dtypes(equation.invars)
    if dtypes[0].kind != "f" or equation.params.get("fill_value") == 0:
        return None
    pool = np.concatenate([boxes[i].reshape(-1) for i in moved])
    operands, start = [], 0
    for i, box in enumerate(boxes):
        numbers = np.arange(start, start + box.size).reshape(box.shape) if i in moved else box
        start += box.size * (i in moved)
        operands.append(numbers.astype(dtypes[i]))
    results = [np.asarray(result) for result in _bind(equation, operands)]
    fill = equation.params.get("fill_value")
    if not all(np.isfinite(r).all() and (fill is None or (r != fill).all()) for r in results):
        return None  # an index out of range
    return [pool[result.astype(int).reshape(-1)].reshape(result.shape) for result in results]


def _on_arrays(equation: JaxprEqn, boxes: list[np.ndarray]) -> list[np.ndarray]:
    operands = [
        box.astype(dtype) if all(map(is_constant, box.flat)) else stacked(box, dtype)
        for box, dtype in zip(boxes, _dtypes(equation.invars), strict=True)
    ]
    return [boxed(result) for result in _bind(equation, operands)]
