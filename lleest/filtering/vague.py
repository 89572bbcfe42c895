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
from jaxtyping import Array, Bool, Float

from lleest.filtering.passes import Pass, Record, Smoother
from lleest.methods.base import Moments
from lleest.numerics.covariance import lower_root
from lleest.numerics.loops import for_each, frozen, scan, short_scan
from lleest.numerics.matrices import symmetrized
from lleest.statement.status import Cause

# After such a fall in variance, at most five digits are left.
_MAX_FALL = 1e11


class _Offset(NamedTuple):
    """What is known of z."""

    mean: Float[Array, "*M d"]
    root: Float[Array, "*M d d"]


def with_vague_start(
    run: Callable[[Moments], Pass],
    start: Moments,
    share: float,
    smoother: Smoother | None,
    values: Float[Array, "M r"],
) -> Pass:
    """`run(start)` for an affine system, of which only `share` of the covariance is filtered."""
    (mean, cov), d = start, len(start.mean)
    means = mean + jnp.pad(lower_root(cov * (1 - share)).T, ((1, 0), (0, 0)))
    passes = run(Moments(means, cov * share))
    first = noting_lost_digits(jax.tree.map(lambda field: field[:, 0], passes), values)
    slopes = (first.errors[:, None] - passes.errors[:, 1:]).mT

    def row(before: _Offset, channels: Any) -> tuple[_Offset, Any]:
        after, (errors, variances) = short_scan(_regress, before, channels)
        return after, (errors, variances, passes.record and (before, after))

    prior = _Offset(jnp.zeros(d), jnp.eye(d))
    errors, variances, offsets = scan(row, prior, (first.errors, first.variances, slopes))
    record = passes.record and _with_offsets(passes.record, smoother, *offsets)
    return Pass(errors, variances, first.causes, record)


def _regress(known: _Offset, channel: tuple[Array, Array, Array]) -> tuple[_Offset, Any]:
    """Potter's update."""
    error, variance, slope = channel
    seen = slope @ known.root
    error, total, cross = error - slope @ known.mean, variance + seen @ seen, known.root @ seen
    root = known.root - jnp.outer(cross, seen) / (total + jnp.sqrt(total) * jnp.sqrt(variance))
    return _Offset(known.mean + cross * error / total, root), (error, total)


def _with_offsets(
    passes: Record, smoother: Smoother | None, before: _Offset, after: _Offset
) -> Record:
    """The second axis of `passes` runs over the passes, which differ only in their means."""
    record = jax.tree.map(lambda field: field[:, 0], passes)._replace(
        predicted=_sharing_cov(passes.predicted),
        filtered=_sharing_cov(passes.filtered),
        observations=_sharing_cov(passes.observations),
    )
    final = jax.tree.map(lambda field: jnp.broadcast_to(field[-1], field.shape), after)
    return record._replace(
        predicted=_offset(record.predicted, before),
        observations=_offset(record.observations, before),
        filtered=_offset(record.filtered, after),
        smoothed=smoother and _offset(smoother(record), final),
    )


def _sharing_cov(passes: Moments) -> Moments:
    return Moments(passes.mean, passes.cov[:, 0])


def _offset(passes: Moments, known: _Offset) -> Moments:
    def row(fields: tuple[Moments, _Offset]) -> Moments:
        (means, cov), (offset, root) = fields
        slopes = (means[1:] - means[0]).T
        spread = slopes @ root
        return Moments(means[0] + slopes @ offset, cov + symmetrized(spread @ spread.T))

    return for_each(row, (passes, known))


def noting_lost_digits(result: Pass, values: Float[Array, "M r"]) -> Pass:
    """Fail at a value whose variance is a vanishing share of the last one in its channel.

    The first row does not count: no prediction has yet mixed its variances with smaller ones.
    """

    def row(latest: Array, fields: tuple[Array, Array]) -> tuple[Array, Bool[Array, ""]]:
        variances, counts = fields
        return jnp.where(counts, variances, latest), (
            counts & (latest > _MAX_FALL * variances)
        ).any()

    counts = ~jnp.isnan(values) & (jnp.arange(len(values))[:, None] > 0)
    _, fell = jax.lax.scan(row, jnp.zeros(values.shape[1]), (frozen(result.variances), counts))
    lost = fell & (result.causes == 0)
    return result._replace(causes=jnp.where(lost, int(Cause.PRECISION_LOST), result.causes))
