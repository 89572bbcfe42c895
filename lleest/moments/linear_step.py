"""Exact moments of a linear SDE over one step, by whichever path its speed allows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lleest.moments import doubling, taylor
from lleest.moments.base import Moments
from lleest.moments.linearization import Linearization
from lleest.numerics.derivatives import Mode, frozen
from lleest.numerics.loops import batch_max, repeat
from lleest.numerics.unrolled import Tensor, as_floats, dense, is_zero, like, symmetrized
from lleest.system import Scalar, System

# A step is cut into pieces for the series until doubling is cheaper, at about this speed.
_DOUBLING_SPEED = 32
# With multiplicative noise doubling costs O(d^6). Larger models stay with pieces, up to a limit.
_MAX_DOUBLED_STATES = 10
_MAX_UNDOUBLED_SPEED = 16_384
_MAX_SPEED = 1e30


def linear_step(system: System, sde: Linearization, h: Scalar, moments: Moments) -> Moments:
    unit = sde.scaled(h)
    speed = jnp.asarray(frozen(unit).speed(), float)
    can_double = sde.B is None or system.states <= _MAX_DOUBLED_STATES
    # A series that has already failed must not slow down the rest of its batch.
    feasible = speed <= (_MAX_SPEED if can_double else _MAX_UNDOUBLED_SPEED)
    speed = batch_max(jnp.where(feasible, speed, 0))

    def by_series() -> tuple[Tensor, Tensor]:
        return as_floats(tuple(_in_pieces(system, unit, speed, moments.cov)))

    def by_doubling() -> tuple[Tensor, Tensor]:
        halvings = doubling.halvings_for(speed)
        shift, cov = doubling.doubled(
            unit.as_arrays(), dense(moments.cov), halvings, system.reverse
        )
        return as_floats((like(moments.mean, shift), symmetrized(like(moments.cov, cov))))

    if can_double:
        # Without a checkpoint, reverse mode would make room for the idle branch at every step.
        slow = jax.checkpoint(by_doubling) if system.reverse else by_doubling
        shift, cov = jax.lax.cond(speed > _DOUBLING_SPEED, slow, by_series)
    else:
        shift, cov = by_series()
    return Moments(moments.mean + shift * jnp.where(feasible, 1, jnp.nan), cov)


def _in_pieces(system: System, sde: Linearization, speed: Scalar, cov: Tensor) -> Moments:
    straight = _straight_pays(system, sde)
    limit = taylor.STRAIGHT_SPEED if straight else taylor.LOOPED_SPEED
    # The errors of several pieces add up, so each is kept further inside the limit.
    pieces = jnp.where(speed <= limit, 1, jnp.ceil(speed / (0.75 * limit)))
    piece = sde.scaled(1 / pieces)
    terms = taylor.terms_for(speed / pieces, system.states)

    def advance(i: Array, so_far: Moments) -> Moments:
        here = piece.moved(so_far.mean, i.astype(float))
        if straight:
            shift, cov = taylor.straight_series(here, so_far.cov)
        else:
            shift, cov = taylor.looped_series(here, so_far.cov, terms, system.reverse)
        return Moments(so_far.mean + shift, cov)

    start = Moments(system.tensor([0.0] * system.states), cov)
    return repeat(pieces.astype(jnp.int32), advance, start, system.reverse)


def _straight_pays(system: System, sde: Linearization) -> bool:
    """Straight-line code runs about twice as fast as the loop, but is slow to compile."""
    if system.linear or system.mode is not Mode.FAST or system.states > 2 or not system.unrolled:
        return False  # a linear model takes one step a gap: too few to repay it
    gains = [] if sde.B is None else sde.B.entries.flat
    return sum(not is_zero(gain) for gain in gains) <= 2
