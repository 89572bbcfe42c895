"""Moments from the user's closed form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from lleest.methods.base import Gap, Method, Moments, Pilot, Prediction
from lleest.numerics.covariance import is_covariance
from lleest.numerics.loops import repeat
from lleest.numerics.scalarize import evaluate
from lleest.numerics.unrolled import dense, symmetrized
from lleest.statement.checks import user_code
from lleest.statement.status import Cause
from lleest.statement.system import System


class Exact(Method):
    """The exact innovation estimator, for a model whose conditional moments are known.

    Args:
        moments: `moments(t0, t1, mean, cov, p)` returns the mean (d,) and the covariance (d, d) at
            t1 from those at t0, written with `jax.numpy`. With inputs it takes a sixth argument,
            their values over the gap; they must be held at zero order.
    """

    moments: Callable[..., Any]

    def __init__(self, moments: Callable[..., Any]) -> None:
        if not callable(moments):
            raise ValueError(f"moments: got {moments!r}, wanted a function (t0, t1, mean, cov, p)")
        self.moments = moments

    def __repr__(self) -> str:
        return f"Exact({getattr(self.moments, '__name__', type(self.moments).__name__)})"

    def advance(
        self, system: System, gap: Gap, steps: Array, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        if gap.slopes is not None:
            raise ValueError('method: Exact cannot see interpolated inputs; use hold="zero"')
        d, inputs = system.states, [gap.inputs] if gap.inputs else []

        def closed_form(mean: Array, cov: Array) -> tuple[Array, Array]:
            ends = gap.start, gap.start + gap.length
            with user_code("moments", f"(t0, t1, mean, cov, p{', u' * len(inputs)})"):
                result = self.moments(*ends, mean, cov, system.params, *inputs)
            parts = (
                [jnp.asarray(x, float) for x in result] if isinstance(result, tuple | list) else []
            )
            shapes = [part.shape for part in parts]
            if shapes != [(d,), (d, d)] and not (d == 1 and [x.size for x in parts] == [1, 1]):
                raise ValueError(f"moments: returned shapes {shapes}, wanted ({d},) and ({d}, {d})")
            return parts[0].reshape(d), parts[1].reshape(d, d)

        def step(_: Array, moments: Moments) -> Moments:
            mean, cov = evaluate(closed_form, *moments)
            return Moments(mean, symmetrized(cov))

        moments = repeat(steps, step, moments, system.reverse)
        cause = jnp.where(is_covariance(dense(moments.cov)), 0, Cause.PREDICTION_FAILED)
        return Prediction(moments, steps, cause=cause)
