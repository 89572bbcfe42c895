"""The Local Linearization filter on equal steps."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lleest.checks import one_of, positive_number, whole_number
from lleest.moments.base import Gap, Method, Moments, steps_within, typical_gaps_in
from lleest.moments.linear_step import linear_step
from lleest.moments.linearization import linearize
from lleest.numerics.loops import repeat
from lleest.system import System


def ll_step(system: System, gap: Gap, offset: Any, h: Any, moments: Moments, order: int) -> Moments:
    return linear_step(system, linearize(system, gap, offset, moments.mean, order), h, moments)


class LL(Method):
    """Local Linearization: linearise at the running mean, then solve that linear SDE exactly."""

    steps: int | None
    step_size: float | None
    order: int = eqx.field(static=True)

    def __init__(
        self, steps: int | None = None, order: int = 1, *, step_size: float | None = None
    ) -> None:
        if steps is not None and step_size is not None:
            raise ValueError("steps, step_size: got both, wanted at most one of them")
        one_of("order", order, (1, 2))
        self.steps = None if steps is None else whole_number("steps", steps)
        self.step_size = None if step_size is None else positive_number("step_size", step_size)
        self.order = int(order)

    def schedule(self, system: System, gaps: Float[Array, " M"]) -> Int[Array, " M"]:
        if self.step_size is not None:
            return steps_within(self.step_size, gaps)
        if self.steps is not None:
            return jnp.full(gaps.shape, self.steps)
        return jnp.ones(gaps.shape, int) if system.linear else 32 * typical_gaps_in(gaps)

    def advance(self, system: System, gap: Gap, steps: Int[Array, ""], moments: Moments) -> Moments:
        h = gap.length / jnp.maximum(steps, 1)

        def step(i: Array, moments: Moments) -> Moments:
            return ll_step(system, gap, i * h, h, moments, self.order)

        return repeat(steps, step, moments, system.reverse)
