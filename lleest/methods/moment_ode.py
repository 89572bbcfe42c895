"""Closed moment equations, integrated by the classical Runge-Kutta method."""

from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from lleest.methods.base import Gap, Moments, Pilot, Prediction
from lleest.methods.linearization import linearize, speed_at
from lleest.methods.measurement import Measurement, at_the_mean, under_gaussian
from lleest.methods.stepped import SteppedMethod
from lleest.methods.taylor import covariance_rate
from lleest.numerics.covariance import is_covariance
from lleest.numerics.derivatives import Mode, frozen
from lleest.numerics.gaussian import expectation, jacobian
from lleest.numerics.loops import repeat
from lleest.numerics.scalarize import evaluate
from lleest.numerics.unrolled import all_finite, dense, plus_transpose, symmetrized
from lleest.statement.checks import one_of
from lleest.statement.status import Cause
from lleest.statement.system import Inputs, Scalar, System

# Limits on z, the step times the covariance's rate. The method is stable up to 2.78, and its
# error in one step is about z^5 / 120.
_STABLE, _TOTAL_ERROR = 2.7, 1.0
_AUTOMATIC_Z, _MAX_AUTOMATIC_STEPS = 0.25, 2**16
# Four longer stages do not fit one kernel, and then a loop over them is faster.
_MAX_STRAIGHT_OPERATIONS = 300


class MomentODE(SteppedMethod):
    """Fourth-order integration of the equations for the mean and the covariance.

    The method is explicit: a step too long for a stiff model gives the status "step_too_long".

    Args:
        closure: "gaussian" takes expectations under the current Gaussian, in the observation
            update too, and removes most of LL's bias on nonlinear models. "linear" evaluates at
            the mean; it is the limit of LL as its step shrinks.
        steps, step_size, per: as for `LL`. If they are omitted, `fit` refines the steps until the
            error of each estimate is under 5% of its standard error, while `loglik` and `filter`
            take 32 per typical gap, or more where the model is stiff at the gap's start.
    """

    closure: str = eqx.field(static=True)

    default_steps: ClassVar[int] = 32
    first_steps: ClassVar[int] = 16

    def __init__(
        self,
        closure: str = "gaussian",
        steps: Any = None,
        *,
        step_size: float | None = None,
        per: str = "gap",
    ) -> None:
        one_of("closure", closure, ("gaussian", "linear"))
        self.closure = closure
        self._set_grid(steps, step_size, per)

    @property
    def convergence_order(self) -> int:
        return 4

    def measure(self, system: System, t: Scalar, u: Inputs, moments: Moments) -> Measurement:
        if self.closure == "linear":
            return at_the_mean(system, t, u, moments.mean)
        return under_gaussian(system, t, u, *moments)

    def advance(
        self, system: System, gap: Gap, steps: Array, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        rates = _linear_rates if self.closure == "linear" else _gaussian_rates
        if self.automatic:
            z = frozen(gap.length) * rates(*frozen((system, gap, 0.0, moments)))[1]
            needed = jnp.minimum(jnp.nan_to_num(z / _AUTOMATIC_Z), _MAX_AUTOMATIC_STEPS)
            steps = jnp.maximum(steps, jnp.ceil(needed).astype(int))
        h = gap.length / jnp.maximum(steps, 1)
        # With few steps, the error of one has no time to decay.
        limit = jnp.minimum(_STABLE, 1 + 0.35 * steps)
        straight = system.mode is Mode.FAST and system.states <= 3
        if straight and self.closure == "gaussian":  # expectations can take many points
            one_stage = jax.make_jaxpr(lambda now: rates(system, gap, 0.0, now)[0])(moments)
            straight = len(one_stage.eqns) <= _MAX_STRAIGHT_OPERATIONS

        def step(i: Array, carry: tuple[Moments, Scalar]) -> tuple[Moments, Scalar]:
            start, error = carry

            def stage(node: Any, weight: Any, slope: Moments, total: Moments) -> tuple[Any, ...]:
                slope, speed = rates(system, gap, (i + node) * h, _moved(start, slope, node * h))
                return slope, _moved(total, slope, weight * h), speed

            slope, speed = rates(system, gap, i * h, start)
            total = _moved(start, slope, h / 6)
            if straight:
                for node, weight in ((0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
                    slope, total, _ = stage(node, weight, slope, total)
            else:  # a loop compiles sooner

                def later(k: Array, so_far: tuple[Moments, Moments]) -> tuple[Any, ...]:
                    node, weight = jnp.where(k < 2, 0.5, 1), jnp.where(k < 2, 1 / 3, 1 / 6)
                    return stage(node, weight, *so_far)[:2]

                _, total = repeat(3, later, (slope, total), system.reverse)
            z = frozen(h) * speed
            return total, error + jnp.where(z > limit, jnp.inf, jnp.nan_to_num(z) ** 5 / 120)

        moments, error = repeat(steps, step, (moments, jnp.zeros(())), system.reverse, straight)
        indefinite = all_finite(moments) & ~is_covariance(dense(moments.cov), slack=1e-3)
        cause = jnp.where((error > _TOTAL_ERROR) | indefinite, Cause.STEP_TOO_LONG, 0)
        return Prediction(moments, steps, cause=cause)


def _moved(start: Moments, slope: Moments, h: Any) -> Moments:
    return Moments(start.mean + slope.mean * h, start.cov + slope.cov * h)


def _linear_rates(system: System, gap: Gap, offset: Any, now: Moments) -> tuple[Moments, Scalar]:
    """The slopes of the moments, and how fast the covariance can change."""
    sde = linearize(system, gap, offset, now.mean, order=1)
    forcing = sde.g[:, :, None] * sde.g[:, None, :]
    flow = None
    if not system.unrolled:  # (A V)' without A: O(d^2) for a sparse drift
        t, u = gap.at(offset)
        flow = jax.vmap(
            jax.linearize(lambda x: system.guarded(system.drift)(t, x, u), now.mean)[1]
        )(now.cov)
    return Moments(sde.f, covariance_rate(sde, now.cov, forcing, flow)), speed_at(sde.A, sde)


def _gaussian_rates(system: System, gap: Gap, offset: Any, now: Moments) -> tuple[Moments, Scalar]:
    t, u = gap.at(offset)

    # Singularities are looked for in the functions as the user stated them.
    stated_drift, stated_noise = (partial(f, t, u=u) for f in (system.drift, system.diffusion))

    def drift(x: Array) -> Array:
        return system.guarded(system.drift)(t, x, u)

    def spread(x: Array) -> Array:
        G = system.guarded(system.diffusion)(t, x, u)
        return G @ G.T

    def drift_terms(mean: Array, cov: Array) -> tuple[Array, ...]:
        return tuple(expectation(f, mean, cov, stated_drift) for f in (drift, jacobian(drift)))

    def noise_term(mean: Array, cov: Array) -> Array:
        return expectation(spread, mean, cov, stated_noise)

    f, A = evaluate(drift_terms, *now)
    rate = plus_transpose(A @ now.cov) + symmetrized(evaluate(noise_term, *now))
    return Moments(f, rate), speed_at(A)
