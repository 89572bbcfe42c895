"""A correlation matrix by its partial correlations, which may be any numbers from -1 to 1.

The pair (i, j), with j < i, is the correlation of i and j given all before j. Pairs that are left
out are 0.
"""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Float

from lleest.numerics.precision import AnyArray, namespace_of

Pairs = Sequence[tuple[int, int]]


def correlation_root(
    partials: Float[AnyArray, "*k pairs"], pairs: Pairs, size: int
) -> Float[AnyArray, "*k size size"]:
    """Its Cholesky factor."""
    xp, rows = namespace_of(partials), []
    zero = xp.zeros(partials.shape[:-1], partials.dtype)
    for i in range(size):
        row, left = [zero] * size, zero + 1
        for j in range(i):
            if (i, j) in pairs:
                partial = partials[..., pairs.index((i, j))]
                row[j], left = left * partial, left * xp.sqrt((1 - partial) * (1 + partial))
        row[i] = left
        rows.append(xp.stack(row, -1))
    return xp.stack(rows, -2)


def partial_correlations(correlations: Sequence[Any], pairs: Pairs) -> list[Any]:
    """From those of the `pairs`, in order. Some lie beyond 1 in size if no matrix has them."""
    xp, partials = namespace_of(correlations), []
    root: dict[tuple[int, int], Any] = {}
    left: dict[int, Any] = {}  # of each row of the root, whose length is 1
    for (i, j), correlation in zip(pairs, correlations, strict=True):
        explained = sum(root.get((i, k), 0) * root.get((j, k), 0) for k in range(j))
        room = left.get(i, 1.0) * left.get(j, 1.0)
        partial = (correlation - explained) / xp.maximum(room, 1e-6)
        root[i, j] = left.get(i, 1.0) * partial
        left[i] = left.get(i, 1.0) * xp.sqrt(xp.maximum(1 - partial**2, 0))
        partials.append(partial)
    return partials
