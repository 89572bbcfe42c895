"""Checks and square roots of covariances that may be singular."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lleest.numerics.loops import short_scan
from lleest.numerics.matrices import diagonal


def as_matrix(cov: Float[Array, "n *n"]) -> Float[Array, "n n"]:
    return cov if cov.ndim == 2 else jnp.diag(cov)


def is_covariance(cov: Float[Array, "n *n"], slack: float = 1e-6) -> Bool[Array, ""]:
    """Whether variances, or a matrix, are finite and positive semi-definite up to rounding."""
    cov = jax.lax.stop_gradient(cov)
    variances = diagonal(cov) if cov.ndim == 2 else cov
    valid = jnp.all(jnp.isfinite(cov)) & jnp.all(variances >= 0)
    if cov.ndim == 1 or len(cov) == 1:
        return valid
    limits = jnp.finfo(cov.dtype)
    unit = jax.lax.rsqrt(jnp.maximum(variances, limits.tiny**0.5))
    correlation = cov * jnp.outer(unit, unit)
    slack = max(slack, limits.eps**0.5)
    valid &= jnp.all(jnp.abs(correlation - correlation.T) <= slack)
    if len(cov) == 2:
        return valid & (jnp.abs(correlation[0, 1]) <= 1 + slack)
    return valid & jnp.isfinite(jnp.linalg.cholesky(correlation + slack * jnp.eye(len(cov)))).all()


def signed_root(cov: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A lower-triangular L and signs s with L diag(s) L' = cov.

    Unlike Cholesky's factor it exists for a singular matrix, and for the slightly indefinite
    stages of a Runge-Kutta step.
    """
    n = len(cov)
    floor = 4 * n * jnp.finfo(cov.dtype).eps * jnp.abs(diagonal(cov))

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        flat, sign = jnp.abs(rest[j, j]) <= floor[j], jnp.where(rest[j, j] < 0, -1.0, 1.0)
        scale = jnp.where(flat, 0, jax.lax.rsqrt(jnp.where(flat, 1, sign * rest[j, j])))
        column = jnp.where(jnp.arange(n) >= j, rest[:, j] * scale, 0)
        return rest - sign * jnp.outer(column, column), (column, sign)

    columns, signs = short_scan(eliminate, cov, jnp.arange(n))[1]
    return columns.T, signs


def lower_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L with L L' = cov, which must be positive semi-definite up to rounding."""
    root, signs = signed_root(cov)
    return jnp.where(signs > 0, root, 0)


@jax.custom_jvp
def inverse_root(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's factor, whose derivatives need only products."""
    return jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(cov), jnp.eye(len(cov)), lower=True
    )


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whiten, n = inverse_root(*primals), len(primals[0])
    lower_half = jnp.tri(n) - jnp.eye(n) / 2
    return whiten, -(whiten @ tangents[0] @ whiten.T * lower_half) @ whiten
