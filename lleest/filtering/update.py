"""The observation update, one channel at a time.

Conditioning on scalars needs no factorisation, skips a missing channel with a mask, and gives the
same result as the matrix form.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lleest.filtering.robust import inflation
from lleest.methods.base import Moments
from lleest.methods.measurement import Measurement
from lleest.numerics.covariance import inverse_root, is_covariance
from lleest.numerics.loops import batch_max
from lleest.numerics.unrolled import (
    Tensor,
    Unrolled,
    all_finite,
    choose,
    concatenate,
    dense,
    entrywise,
    like,
    outer,
    symmetrized,
)
from lleest.statement.status import Cause

_MAX_SIGNAL_TO_NOISE = 1e4


class Update(NamedTuple):
    """Each error and variance is conditional on the row's earlier channels; 0 and 1 if missing."""

    moments: Moments
    errors: Float[Array, " r"]
    variances: Float[Array, " r"]
    cause: Int[Array, ""]


def update(
    moments: Moments,
    measurement: Measurement,
    values: Float[Array, " r"],
    scored: Bool[Array, ""],
    robust: bool,
) -> Update:
    d, r = len(moments.mean), len(values)
    seen = like(moments.mean, ~jnp.isnan(values))
    # Mask before any arithmetic, or a NaN would reach the gradient.
    observed = choose(seen, like(moments.mean, values), 0.0)
    expected = choose(seen, measurement.expected, 0.0)
    gain = entrywise(_masked, seen[:, None], measurement.gain)
    cov, noise = moments.cov, measurement.noise
    if len(noise.shape) == 2:
        # Correlated noise joins the state, which is then observed exactly.
        joint = choose(seen[:, None], choose(seen[None, :], noise, 0.0), 0.0)
        noise_valid = is_covariance(dense(joint))
        variances, noise = joint.diagonal(), like(gain, np.zeros(r))
        gain = concatenate([gain, like(gain, np.eye(r))], 1)
        cov = symmetrized(_block_diagonal(cov, joint))
    else:
        variances = noise = choose(seen, noise, 0.0)
        noise_valid = is_covariance(dense(noise))
    channels = _Channel(seen, observed, observed - expected, gain, noise, variances)
    start = Moments(like(gain, np.zeros(len(cov))), cov)
    (shift, cov), (errors, spreads, degenerate, agrees) = _each_channel(start, channels, robust)
    cause = jnp.select(
        [~all_finite(expected, gain), ~noise_valid, jnp.any(degenerate & (scored | ~agrees))],
        [Cause.OBSERVATION_FAILED, Cause.BAD_NOISE, Cause.SINGULAR_INNOVATION],
        0,
    )
    return Update(
        Moments(moments.mean + shift[:d], symmetrized(cov[:d, :d])), errors, spreads, cause
    )


def _masked(seen: Any, entry: Any) -> Any:
    return jnp.where(seen, entry, 0) if isinstance(entry, jax.Array) else entry


def _block_diagonal(upper: Tensor, lower: Tensor) -> Tensor:
    corner = like(upper, np.zeros((len(upper), len(lower))))
    return concatenate([concatenate([upper, corner], 1), concatenate([corner.T, lower], 1)], 0)


class _Channel(NamedTuple):
    seen: Any
    observed: Any
    innovation: Any
    gain: Tensor
    added_variance: Any
    noise_variance: Any


def _each_channel(start: Moments, channels: _Channel, robust: bool) -> tuple[Moments, Any]:
    condition = partial(_condition, robust)
    if not isinstance(start.mean, Unrolled):
        one_by_one = partial(jax.lax.scan, condition, start, channels)
        return (
            one_by_one()
            if robust or len(channels.seen) < 3
            else _at_once(start, channels, one_by_one)
        )
    outputs = []
    for j in range(len(channels.seen)):
        start, output = condition(start, _Channel(*(field[j] for field in channels)))
        outputs.append(output)
    return start, jax.tree.map(lambda *entries: jnp.stack(entries), *outputs)


def _at_once(start: Moments, channels: _Channel, otherwise: Any) -> tuple[Moments, Any]:
    """The matrix form, which is faster on arrays. It is used while it loses few digits."""
    cross = channels.gain @ start.cov
    signal, noise = cross @ channels.gain.T, jnp.where(channels.seen, channels.added_variance, 1)

    def together() -> tuple[Moments, Any]:
        whiten = inverse_root(signal + jnp.diag(noise))
        z, weights, spread = whiten @ channels.innovation, whiten @ cross, 1 / whiten.diagonal()
        moments = Moments(z @ weights, start.cov - weights.T @ weights)
        return moments, (z * spread, spread**2, jnp.zeros(len(z), bool), jnp.ones(len(z), bool))

    sharp = jnp.any(signal.diagonal() >= _MAX_SIGNAL_TO_NOISE * noise)
    return jax.lax.cond(batch_max(sharp.astype(int)) > 0, otherwise, together)


def _condition(
    robust: bool, moments: Moments, channel: _Channel
) -> tuple[Moments, tuple[Array, ...]]:
    shift, cov = moments
    h, rounding = channel.gain, 16 * jnp.finfo(jnp.result_type(float)).eps
    cross = cov @ h
    variance = cross @ h + channel.added_variance
    error = channel.innovation - shift @ h
    noiseless = channel.noise_variance == 0
    floor = jnp.where(noiseless, rounding * (abs(cov.diagonal()) @ (h * h)), 0)
    degenerate = channel.seen & (variance <= floor)
    used = channel.seen & ~degenerate
    agrees = jnp.abs(error) <= rounding * jnp.abs(channel.observed)
    error, variance = jnp.where(used, error, 0), jnp.where(used, variance, 1)

    total, added = variance, channel.added_variance
    if robust:
        total = variance * inflation(error, variance)
        added += total - variance

    # Joseph's form in O(d^2): the second correction cancels the rounding error of the first.
    gain = entrywise(lambda entry: jnp.where(used, entry, 0) / total, cross)
    first = cov - outer(gain, cross)
    updated = symmetrized(first - outer(first @ h - gain * added, gain))
    # What a channel pins down has variance 0, not a rounding error of either sign.
    remains = entrywise(
        lambda new, old: jnp.where(new < noiseless * rounding * old, 0.0, 1.0),
        updated.diagonal(),
        cov.diagonal(),
    )
    updated = symmetrized(updated * outer(remains, remains))
    return Moments(shift + gain * error, updated), (error, variance, degenerate, agrees)
