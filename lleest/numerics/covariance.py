"""Checks and square roots of covariances that may be singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def as_matrix(cov: Float[Array, "n *n"]) -> Float[Array, "n n"]:
    return cov if cov.ndim == 2 else jnp.diag(cov)


def is_covariance(cov: Float[Array, "n *n"]) -> Bool[Array, ""]:
    """Whether variances, or a matrix, are finite and positive semi-definite up to rounding."""
    cov = jax.lax.stop_gradient(cov)
    variances = cov.diagonal() if cov.ndim == 2 else cov
    valid = jnp.all(jnp.isfinite(cov)) & jnp.all(variances >= 0)
    if cov.ndim == 1 or len(cov) == 1:
        return valid
    limits = jnp.finfo(cov.dtype)
    scale = jnp.sqrt(jnp.maximum(variances, limits.tiny**0.5))
    correlation = cov / scale / scale[:, None]
    slack = max(1e-6, limits.eps**0.5)
    factor = jnp.linalg.cholesky(correlation + slack * jnp.eye(len(cov)))
    symmetric = jnp.all(jnp.abs(correlation - correlation.T) <= slack)
    return valid & symmetric & jnp.all(jnp.isfinite(factor))


def lower_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower-triangular L with L L' = cov. Unlike Cholesky's, it exists for singular matrices."""
    n = len(cov)
    floor = 4 * n * jnp.finfo(cov.dtype).eps * cov.diagonal()

    def eliminate(rest: Array, j: Array | int) -> tuple[Array, Array]:
        flat = rest[j, j] <= floor[j]
        scale = jnp.where(flat, 0, jax.lax.rsqrt(jnp.where(flat, 1, rest[j, j])))
        column = jnp.where(jnp.arange(n) >= j, rest[:, j] * scale, 0)
        return rest - jnp.outer(column, column), column

    if n > 6:
        return jax.lax.scan(eliminate, cov, jnp.arange(n))[1].T
    columns = []
    for j in range(n):  # static indices, so that the steps can be unrolled to scalars
        cov, column = eliminate(cov, j)
        columns.append(column)
    return jnp.stack(columns, 1)
