"""The models that both sides fit. The peer scores every row, so none has a burn-in."""

import dataclasses

import jax.numpy as jnp

from benchmarks.dimension import lorenz96
from lleest import Model, Param, examples

VAN_DER_POL = dataclasses.replace(examples.van_der_pol_input.model, burn_in=0)
TRUTH = examples.van_der_pol_input.params
START = {"alpha": 0.65, "sigma": Param(0.975, lower=0)}


def additive_lorenz96(states: int) -> Model:
    """The peer's EKF leaves out B V B', so only additive noise gives both the same filter."""
    return dataclasses.replace(
        lorenz96(states), diffusion=lambda t, x, p: p["sigma"] * jnp.ones_like(x)
    )
