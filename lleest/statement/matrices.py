"""A parameter that is a covariance or a correlation matrix, by the entries that are free."""

from typing import Any

import numpy as np
from jaxtyping import Float

from lleest.numerics.precision import AnyArray, has_tracer

KINDS = ("covariance", "correlation")


def free_places(kind: str, size: int) -> tuple[np.ndarray, ...]:
    """The rows and columns of the lower triangle; for a correlation, without the diagonal."""
    return np.tril_indices(size, -(kind == "correlation"))


def free_count(kind: str | None, leaf: Any) -> int:
    return leaf.size if kind is None else len(free_places(kind, len(leaf))[0])


def filled(kind: str, entries: Float[AnyArray, "*k n"], size: int, one: Any = 1.0) -> AnyArray:
    """The symmetric matrix with these entries. `one` stands on a correlation's diagonal."""
    sources, places = np.zeros((size, size), int), free_places(kind, size)
    sources[places] = sources[places[::-1]] = np.arange(len(places[0]))
    if kind == "covariance":
        return entries[..., sources]
    return entries.__array_namespace__().where(np.eye(size, dtype=bool), one, entries[..., sources])


def checked_matrix(kind: str, value: Any) -> Any:
    if value.ndim != 2 or len(value) != len(value.T) or not free_count(kind, value):
        raise ValueError(f"value: got shape {value.shape}, wanted a square {kind} matrix")
    if has_tracer(value):
        return value
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.where(value.diagonal() == 0, 1, value.diagonal()))
        scaled = value / np.outer(sizes, sizes)
    if not np.allclose(scaled, scaled.T, 0, 1e-9) or np.linalg.eigvalsh(scaled)[0] < -1e-9:
        raise ValueError(f"value: a {kind} matrix must be symmetric and positive semi-definite")
    if kind == "correlation" and not np.allclose(value.diagonal(), 1, 0, 1e-9):
        raise ValueError("value: a correlation matrix must have 1 on its diagonal")
    return (value + value.T) / 2
