"""Small arrays held as separate scalars, and algebra that serves them and JAX arrays alike.

XLA is slow on batches of tiny matrices and fast on elementwise code. An `Unrolled` keeps one
traced scalar per entry. Entries known at trace time stay plain numbers, so a structural zero costs
nothing, and the twins of a symmetric matrix are computed and carried once.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

Entry: TypeAlias = Any
"""A traced scalar, or a number known at trace time."""

Tensor: TypeAlias = Any
"""An `Unrolled` or a JAX array. Code written for one runs on the other."""


def is_constant(entry: Entry) -> bool:
    return not isinstance(entry, jax.core.Tracer)


def is_zero(entry: Entry) -> bool:
    return is_constant(entry) and bool(entry == 0)


def _bind(operation: Callable[[Any, Any], Array], a: Entry, b: Entry) -> Array:
    if is_constant(a):
        a = np.asarray(a, b.dtype)
    if is_constant(b):
        b = np.asarray(b, a.dtype)
    return operation(a, b)


def add(a: Entry, b: Entry) -> Entry:
    if is_zero(a) or is_zero(b):
        return b if is_zero(a) else a
    return a + b if is_constant(a) and is_constant(b) else _bind(lax.add, a, b)


def subtract(a: Entry, b: Entry) -> Entry:
    if is_zero(a) or is_zero(b):
        return a if is_zero(b) else -b
    return a - b if is_constant(a) and is_constant(b) else _bind(lax.sub, a, b)


def multiply(a: Entry, b: Entry) -> Entry:
    if is_constant(a) and is_constant(b):
        return a * b
    factor, other = (a, b) if is_constant(a) else (b, a)
    if is_constant(factor) and factor in (0, 1):
        return other if factor == 1 else factor
    return _bind(lax.mul, a, b)


def boxed(value: Any) -> np.ndarray:
    """The entries of `value` in a NumPy array of objects."""
    if isinstance(value, Unrolled):
        return value.entries
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value
    if is_constant(value):
        return np.asarray(value).astype(object)
    if value.ndim == 0:
        return _from_flat([value], ())
    flat = value.reshape(-1)
    entries = [lax.index_in_dim(flat, i, keepdims=False) for i in range(value.size)]
    return _from_flat(entries, value.shape)


def _from_flat(entries: Sequence[Entry], shape: tuple[int, ...]) -> np.ndarray:
    box = np.empty(len(entries), dtype=object)
    for i, entry in enumerate(entries):  # one by one, or NumPy would try to convert the tracers
        box[i] = entry
    return box.reshape(shape)


def map_entries(function: Callable[..., Entry], *boxes: np.ndarray) -> np.ndarray:
    """Apply `function` entrywise with broadcasting, once for each distinct set of arguments."""
    boxes = np.broadcast_arrays(*boxes)
    done: dict[tuple[int, ...], Entry] = {}
    results = []
    for arguments in zip(*(box.flat for box in boxes), strict=True):
        key = tuple(map(id, arguments))
        if key not in done:
            done[key] = function(*arguments)
        results.append(done[key])
    return _from_flat(results, boxes[0].shape)


def sum_entries(box: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    moved = np.moveaxis(box, tuple(axes), tuple(range(len(axes))))
    kept = moved.shape[len(axes) :]
    terms = moved.reshape(math.prod(moved.shape[: len(axes)]), math.prod(kept))
    return _from_flat([reduce(add, column, 0.0) for column in terms.T], kept)


def stacked(box: np.ndarray, dtype: Any) -> Array:
    if all(map(is_constant, box.flat)):
        return jnp.asarray(box.astype(dtype))
    return jnp.stack([jnp.asarray(entry, dtype) for entry in box.flat]).reshape(box.shape)


@jax.tree_util.register_pytree_node_class
class Unrolled:
    """A pytree of scalars with the operators of an array."""

    __array_ufunc__ = None

    def __init__(self, entries: Any, symmetric: bool = False) -> None:
        self.entries = boxed(entries)
        self.symmetric = symmetric

    def tree_flatten(self) -> tuple[list[Entry], tuple[tuple[int, ...], bool]]:
        kept = self.entries[np.triu_indices(len(self))] if self.symmetric else self.entries
        return list(kept.flat), (self.shape, self.symmetric)

    @classmethod
    def tree_unflatten(cls, layout: tuple[tuple[int, ...], bool], leaves: Any) -> "Unrolled":
        shape, symmetric = layout
        if not symmetric:
            return cls(_from_flat(leaves, shape))
        entries = np.empty(shape, dtype=object)
        rows, columns = np.triu_indices(shape[0])
        entries[rows, columns] = entries[columns, rows] = _from_flat(leaves, (len(leaves),))
        return cls(entries, symmetric=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def T(self) -> "Unrolled":
        return Unrolled(self.entries.T, self.symmetric)

    @property
    def mT(self) -> "Unrolled":
        return Unrolled(self.entries.swapaxes(-1, -2), self.symmetric)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, index: Any) -> Tensor:
        return _wrapped(self.entries[index])

    def reshape(self, *shape: int) -> "Unrolled":
        return Unrolled(self.entries.reshape(shape))

    def diagonal(self) -> "Unrolled":
        return Unrolled(self.entries.diagonal())

    def sum(self, axis: int) -> Tensor:
        return _wrapped(sum_entries(self.entries, [axis]))

    def __add__(self, other: Any) -> "Unrolled":
        return entrywise(add, self, other)

    def __sub__(self, other: Any) -> "Unrolled":
        return entrywise(subtract, self, other)

    def __mul__(self, other: Any) -> "Unrolled":
        return entrywise(multiply, self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __abs__(self) -> "Unrolled":
        return entrywise(abs, self)

    def __matmul__(self, other: "Unrolled") -> Tensor:
        left, right = self.entries, other.entries
        if right.ndim == 1:
            return _wrapped(sum_entries(map_entries(multiply, left, right), [-1]))
        products = map_entries(multiply, left[..., None], right[..., None, :, :])
        return Unrolled(sum_entries(products, [-2]))


def _wrapped(part: Any) -> Tensor:
    if not isinstance(part, np.ndarray):
        return part
    return Unrolled(part) if part.ndim else part[()]


def entrywise(function: Callable[..., Any], *tensors: Tensor) -> Tensor:
    if not any(isinstance(tensor, Unrolled) for tensor in tensors):
        return function(*tensors)
    boxes = [boxed(tensor) for tensor in tensors]
    symmetric = all(
        box.ndim == 0 or getattr(tensor, "symmetric", False)
        for tensor, box in zip(tensors, boxes, strict=True)
    )
    return Unrolled(map_entries(function, *boxes), symmetric)


def choose(condition: Any, if_true: Tensor, if_false: Tensor) -> Tensor:
    return entrywise(jnp.where, condition, if_true, if_false)


def dense(tensor: Tensor) -> Array:
    if isinstance(tensor, Unrolled):
        return stacked(tensor.entries, jnp.result_type(float))
    return jnp.asarray(tensor)


def like(template: Tensor, array: Any) -> Tensor:
    """`array` in the representation of `template`."""
    return Unrolled(array) if isinstance(template, Unrolled) else jnp.asarray(array)


def concatenate(tensors: Sequence[Tensor], axis: int) -> Tensor:
    if isinstance(tensors[0], Unrolled):
        return Unrolled(np.concatenate([boxed(tensor) for tensor in tensors], axis))
    return jnp.concatenate(tensors, axis)


def outer(a: Tensor, b: Tensor) -> Tensor:
    return a[:, None] * b[None, :]


def symmetrized(matrix: Tensor) -> Tensor:
    """Make exactly symmetric a matrix that is so up to rounding."""
    if isinstance(matrix, Unrolled):
        upper = matrix.entries[np.triu_indices(len(matrix))]
        return Unrolled.tree_unflatten((matrix.shape, True), upper)
    return (matrix + matrix.T) / 2


def plus_transpose(matrix: Tensor) -> Tensor:
    return symmetrized(matrix + matrix.T) if isinstance(matrix, Unrolled) else matrix + matrix.T


def largest(tensor: Tensor) -> Entry:
    if isinstance(tensor, Unrolled):
        return reduce(jnp.maximum, tensor.entries.flat)
    return jnp.max(tensor)


def all_finite(*tensors: Tensor) -> Array:
    flags = (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tensors))
    return reduce(jnp.logical_and, flags, jnp.asarray(True))


def as_floats(tree: Any) -> Any:
    """Give every leaf the working float type, as the carry of a loop or a branch needs."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)
