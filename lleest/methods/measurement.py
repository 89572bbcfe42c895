"""The observation, made affine in the state for the update."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lleest.numerics.covariance import as_matrix
from lleest.numerics.dependence import degree
from lleest.numerics.gaussian import expectation, jacobian, regression
from lleest.numerics.scalarize import evaluate
from lleest.numerics.unrolled import Tensor, dense, symmetrized
from lleest.statement.system import Inputs, Scalar, System


class Measurement(NamedTuple):
    """expected + gain (x - mean) + noise."""

    expected: Tensor  # (r,)
    gain: Tensor  # (r, d)
    noise: Tensor  # (r,) variances, or (r, r)

    def covariance(self, state_cov: Tensor) -> Float[Array, "r r"]:
        signal = symmetrized(self.gain @ state_cov @ self.gain.T)
        return dense(signal) + as_matrix(dense(self.noise))


def at_the_mean(system: System, t: Scalar, u: Inputs, mean: Tensor) -> Measurement:
    def expand(x: Float[Array, " d"]) -> tuple[Array, Array, Array]:
        gain = jacobian(lambda x: system.observe(t, x, u))(x)
        return system.observe(t, x, u), gain, system.noise_cov(t, x, u)

    return Measurement(*evaluate(expand, mean))


def under_gaussian(system: System, t: Scalar, u: Inputs, mean: Tensor, cov: Tensor) -> Measurement:
    """What a line cannot explain of a nonlinear observation is added to its noise."""

    def observe(x: Array) -> Array:
        return system.observe(t, x, u)

    def expand(mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        noise = expectation(lambda x: system.noise_cov(t, x, u), mean, cov)
        if degree(observe, (mean,), on=(0,)) <= 1:
            return observe(mean), jacobian(observe)(mean), noise
        expected, gain, rest = regression(observe, mean, cov)
        noise = as_matrix(noise) + rest
        return expected, gain, jnp.ravel(noise) if system.channels == 1 else noise

    return Measurement(*evaluate(expand, mean, cov))
