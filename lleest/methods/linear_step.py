"""Exact moments of a linear SDE over each step, by whichever path its speed allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lleest.methods import doubling, taylor
from lleest.methods.base import Moments
from lleest.methods.linearization import Linearization
from lleest.numerics.derivatives import Mode, frozen
from lleest.numerics.loops import batch_max, repeat, select, while_loop
from lleest.numerics.unrolled import Tensor, as_floats, dense, is_zero, like, symmetrized
from lleest.statement.system import Scalar, System

# The linear SDE of the step with this number, from this mean.
Expansion = Callable[[Array, Tensor], Linearization]

# A step is cut into pieces for the series until doubling is cheaper, at about this speed.
_DOUBLING_SPEED = 32
# With multiplicative noise doubling costs O(d^6). Larger models stay with pieces, up to a limit.
_MAX_DOUBLED_STATES = 10
_MAX_UNDOUBLED_SPEED = 16_384
_MAX_SPEED = 1e30


def linear_steps(
    system: System, expand: Expansion, h: Scalar, count: Any, moments: Moments
) -> Moments:
    def unit(step: Array, mean: Tensor) -> Linearization:
        return expand(step, mean).scaled(h)

    def one_step(step: Array, moments: Moments) -> Moments:
        return _looped_or_doubled(system, unit(step, moments.mean), moments)

    if _straight_pays(system, expand, moments.mean):
        return _straight_or_doubled(system, unit, count, as_floats(moments))
    return repeat(count, one_step, moments, system.reverse)


def _straight_pays(system: System, expand: Expansion, mean: Tensor) -> bool:
    """Straight-line code is several times faster than the looped series while it is short."""
    if system.linear or system.mode is not Mode.FAST or system.states > 2 or not system.unrolled:
        return False  # a linear model takes one step a gap: too few to repay it
    gains = expand(jnp.zeros(()), mean).B if system.multiplicative else None
    return gains is None or sum(not is_zero(gain) for gain in gains.entries.flat) <= 2


def _speed(sde: Linearization) -> Scalar:
    return jnp.asarray(frozen(sde).speed(), float)


def _pieces(speed: Scalar, limit: float) -> Scalar:
    # The errors of several pieces add up, so each is kept further inside the limit.
    return jnp.where(speed > limit, jnp.ceil(speed / (0.75 * limit)), 1)


def _doubled(system: System, sde: Linearization, speed: Scalar, moments: Moments) -> Moments:
    """The shift of the mean, and the covariance."""
    halvings = doubling.halvings_for(speed)
    shift, cov = doubling.doubled(sde.as_arrays(), dense(moments.cov), halvings, system.reverse)
    return as_floats(Moments(like(moments.mean, shift), symmetrized(like(moments.cov, cov))))


class _Progress(NamedTuple):
    step: Scalar
    piece: Scalar
    speed: Scalar  # of this step
    mean: Tensor  # at its start
    shift: Tensor
    cov: Tensor


def _straight_or_doubled(system: System, unit: Expansion, count: Any, moments: Moments) -> Moments:
    """Each series goes through its own pieces in one scalar loop, and waits at a stiff step."""
    zero, origin = jnp.zeros(()), as_floats(system.tensor([0.0] * system.states))

    def starting(step: Scalar, mean: Tensor, cov: Tensor) -> _Progress:
        return _Progress(step, zero, _speed(unit(step, mean)), mean, origin, cov)

    def is_stiff(state: _Progress) -> Array:
        return (state.step < count) & (state.speed > _DOUBLING_SPEED)

    def take_piece(state: _Progress) -> _Progress:
        pieces = _pieces(state.speed, taylor.STRAIGHT_SPEED)
        piece = unit(state.step, state.mean).scaled(1 / pieces).moved(state.shift, state.piece)
        shift, cov = taylor.straight_series(piece, state.cov)
        within = state._replace(piece=state.piece + 1, shift=state.shift + shift, cov=cov)
        after = starting(state.step + 1, state.mean + within.shift, cov)
        return select(within.piece < pieces, within, after)

    def take_stiff_step(state: _Progress) -> _Progress:
        feasible = is_stiff(state) & (state.speed <= _MAX_SPEED)
        speed = batch_max(jnp.where(feasible, state.speed, 0))
        sde = unit(state.step, state.mean)
        shift, cov = _doubled(system, sde, speed, Moments(state.mean, state.cov))
        mean = state.mean + shift * jnp.where(feasible, 1, jnp.nan)
        return select(is_stiff(state), starting(state.step + 1, mean, cov), state)

    def advance(state: _Progress) -> _Progress:
        state = jax.lax.cond(batch_max(is_stiff(state)), take_stiff_step, lambda s: s, state)
        return while_loop(lambda s: (s.step < count) & ~is_stiff(s), take_piece, state, fuse=True)

    end = jax.lax.while_loop(lambda s: batch_max(s.step < count), advance, starting(zero, *moments))
    return Moments(end.mean, end.cov)


def _looped_or_doubled(system: System, sde: Linearization, moments: Moments) -> Moments:
    """One step, by one path for the whole batch."""
    speed, can_double = _speed(sde), sde.B is None or system.states <= _MAX_DOUBLED_STATES
    # A series that has already failed must not slow down the rest of its batch.
    feasible = speed <= (_MAX_SPEED if can_double else _MAX_UNDOUBLED_SPEED)
    speed = batch_max(jnp.where(feasible, speed, 0))

    def by_series() -> Moments:
        pieces = _pieces(speed, taylor.LOOPED_SPEED)
        piece, terms = sde.scaled(1 / pieces), taylor.terms_for(speed / pieces, system.states)

        def advance(i: Array, so_far: Moments) -> Moments:
            here = piece.moved(so_far.mean, i.astype(float))
            shift, cov = taylor.looped_series(here, so_far.cov, terms, system.reverse)
            return Moments(so_far.mean + shift, cov)

        start = Moments(system.tensor([0.0] * system.states), moments.cov)
        return as_floats(repeat(pieces.astype(jnp.int32), advance, start, system.reverse))

    def by_doubling() -> Moments:
        return _doubled(system, sde, speed, moments)

    if can_double:
        # Without a checkpoint, reverse mode would make room for the idle branch at every step.
        slow = jax.checkpoint(by_doubling) if system.reverse else by_doubling
        shift, cov = jax.lax.cond(speed > _DOUBLING_SPEED, slow, by_series)
    else:
        shift, cov = by_series()
    return Moments(moments.mean + shift * jnp.where(feasible, 1, jnp.nan), cov)
