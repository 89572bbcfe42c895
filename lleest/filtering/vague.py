"""A vague initial state, filtered without losing digits.

Beside a variance of 1e12, rounding leaves nothing of the noise. So the filter starts from a small
share of the initial covariance, and the rest, R R', becomes an unknown offset R z of the initial
mean, with z standard normal. In a linear model everything is affine in z: one pass for each column
of R gives the slopes, and a regression in square-root form then takes z out again, exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lleest.methods.base import Moments, as_moments
from lleest.numerics.covariance import lower_root
from lleest.numerics.derivatives import frozen
from lleest.numerics.loops import scan
from lleest.numerics.unrolled import as_floats, dense
from lleest.statement.status import Cause
from lleest.statement.system import System

# After such a fall in variance, at most five digits are left.
_MAX_FALL = 1e11


class Pass(NamedTuple):
    """What the filter finds along the rows, scored or not."""

    errors: Float[Array, "M r"]
    variances: Float[Array, "M r"]
    causes: Int[Array, " M"]
    recorded: dict[str, Array]


class _Offset(NamedTuple):
    """What is known of z."""

    mean: Float[Array, "*M d"]
    root: Float[Array, "*M d d"]


def with_vague_start(
    run: Callable[[Moments], Pass], system: System, start: Moments, share: float
) -> Pass:
    """`run(start)` for an affine system, of which only `share` of the covariance is filtered."""
    mean, cov, d = dense(start.mean), dense(start.cov), system.states
    means = mean + jnp.pad(lower_root(cov * (1 - share)).T, ((1, 0), (0, 0)))
    passes = jax.vmap(lambda mean: run(as_floats(as_moments(system, mean, cov * share))))(means)
    base = jax.tree.map(lambda field: field[0], passes)
    slopes = jnp.moveaxis(base.errors - passes.errors[1:], 0, -1)

    def row(before: _Offset, channels: Any) -> tuple[_Offset, Any]:
        after, (errors, variances) = jax.lax.scan(_regress, before, channels)
        return after, (errors, variances, (before, after) if base.recorded else None)

    prior = _Offset(jnp.zeros(d), jnp.eye(d))
    rows = base.errors, base.variances, slopes
    errors, variances, offsets = scan(row, prior, rows, system.reverse)
    recorded = _with_offsets(passes.recorded, *offsets) if offsets else {}
    return Pass(errors, variances, base.causes, recorded)


def _regress(known: _Offset, channel: tuple[Array, Array, Array]) -> tuple[_Offset, Any]:
    """Potter's update."""
    error, variance, slope = channel
    seen = slope @ known.root
    error, total, cross = error - slope @ known.mean, variance + seen @ seen, known.root @ seen
    root = known.root - jnp.outer(cross, seen) / (total + jnp.sqrt(total) * jnp.sqrt(variance))
    return _Offset(known.mean + cross * error / total, root), (error, total)


def _with_offsets(passes: dict[str, Array], before: _Offset, after: _Offset) -> dict[str, Array]:
    rows = {name: field[0] for name, field in passes.items()}
    final = jax.tree.map(lambda field: jnp.broadcast_to(field[-1], field.shape), after)
    for mean, cov, offset in (
        ("predicted_mean", "predicted_cov", before),
        ("predicted_observations", "innovation_cov", before),
        ("filtered_mean", "filtered_cov", after),
        ("smoothed_mean", "smoothed_cov", final),
    ):
        if mean in rows:
            slopes = jnp.moveaxis(passes[mean][1:] - rows[mean], 0, -1)
            spread = slopes @ offset.root @ (slopes @ offset.root).mT
            rows[mean] += (slopes @ offset.mean[..., None])[..., 0]
            rows[cov] += (spread + spread.mT) / 2
    return rows


def noting_lost_digits(result: Pass, seen: Bool[Array, "M r"]) -> Pass:
    """Fail at a value whose variance is a vanishing share of the last one in its channel.

    The first row does not count: no prediction has yet mixed its variances with smaller ones.
    """
    variances, rows = frozen(result.variances), jnp.arange(len(seen))[:, None]
    latest = jax.lax.cummax(jnp.where(seen, rows, 0))
    previous = jnp.concatenate([latest[:1], latest[:-1]])
    fell = jnp.take_along_axis(variances, previous, 0) > _MAX_FALL * variances
    lost = (fell & seen & (previous > 0)).any(1) & (result.causes == 0)
    return result._replace(causes=jnp.where(lost, Cause.PRECISION_LOST, result.causes))
