"""The observation, made affine in the state for the update."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lleest.compiler.dependence import degree
from lleest.numerics.covariance import as_matrix
from lleest.numerics.gaussian import expectation, regression, with_jacobian
from lleest.numerics.matrices import symmetrized
from lleest.statement.system import Inputs, Scalar, System


class Measurement(NamedTuple):
    """expected + gain (x - mean) + noise."""

    expected: Float[Array, " r"]
    gain: Float[Array, "r d"]
    noise: Float[Array, "r *r"]  # the variances, or the matrix

    def signal_cov(self, state_cov: Float[Array, "d d"]) -> Float[Array, "r r"]:
        return symmetrized(self.gain @ state_cov @ self.gain.T)

    def covariance(self, state_cov: Float[Array, "d d"]) -> Float[Array, "r r"]:
        return self.signal_cov(state_cov) + as_matrix(self.noise)


def at_the_mean(system: System, t: Scalar, u: Inputs, mean: Float[Array, " d"]) -> Measurement:
    expected, gain = with_jacobian(partial(system.observe, t, u=u), mean)
    return Measurement(expected, gain, system.noise_cov(t, mean, u))


def under_gaussian(
    system: System, t: Scalar, u: Inputs, mean: Float[Array, " d"], cov: Float[Array, "d d"]
) -> Measurement:
    """What a line cannot explain of a nonlinear observation is added to its noise."""
    observe, noise_cov = (partial(f, t, u=u) for f in (system.observe, system.noise_cov))
    stated = system.as_stated()
    noise = expectation(noise_cov, mean, cov, partial(stated.noise_cov, t, u=u))
    if degree(observe, (mean,), on=(0,)) <= 1:
        return Measurement(*with_jacobian(observe, mean), noise)
    expected, gain, rest = regression(observe, mean, cov, partial(stated.observe, t, u=u))
    noise = as_matrix(noise) + rest
    return Measurement(expected, gain, jnp.ravel(noise) if system.channels == 1 else noise)
