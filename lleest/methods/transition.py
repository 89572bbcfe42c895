"""A linear time-invariant model's transition, computed once for equal gaps."""

import jax.numpy as jnp
from jaxtyping import Array

from lleest.methods import doubling
from lleest.methods.base import Gap, Method, Moments, Pilot, Prediction
from lleest.methods.linearization import linearize
from lleest.numerics.derivatives import frozen
from lleest.numerics.loops import batch_max
from lleest.numerics.scalarize import evaluate
from lleest.numerics.unrolled import Tensor, choose, symmetrized
from lleest.statement.system import System


class Transition(Method):
    """mean + integral @ drift(mean), which keeps the digits of a large level; and F V F' + Q."""

    flow: Tensor
    integral: Tensor
    noise: Tensor

    def __init__(self, system: System, gap: Gap) -> None:
        d = system.states
        sde = linearize(system, gap, 0.0, jnp.zeros(d), order=1).scaled(gap.length)
        speed = frozen(sde).speed()
        halvings = doubling.halvings_for(batch_max(jnp.where(jnp.isfinite(speed), speed, 0)))
        generator = jnp.pad(jnp.concatenate([sde.A, jnp.eye(d)], 1), ((0, d), (0, 0)))
        power = doubling.exponential(generator, halvings, system.reverse)
        _, noise = doubling.doubled(sde, jnp.zeros((d, d)), halvings, system.reverse)
        self.flow = system.tensor(power[:d, :d])
        self.integral = system.tensor(power[:d, d:] * gap.length)
        self.noise = symmetrized(system.tensor(noise))

    def advance(
        self, system: System, gap: Gap, steps: Array, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        drift = evaluate(lambda x: system.drift(gap.start, x, gap.inputs), moments.mean)
        mean = moments.mean + self.integral @ drift
        cov = symmetrized(self.flow @ moments.cov @ self.flow.T) + self.noise
        moved = (
            choose(gap.active, new, old) for new, old in zip((mean, cov), moments, strict=True)
        )
        return Prediction(Moments(*moved), steps)
