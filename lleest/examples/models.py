"""The definitions of the examples."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lleest.methods.exact import Exact
from lleest.statement.model import Model
from lleest.statement.parameters import Param


@dataclasses.dataclass(frozen=True)
class Example:
    """A model, its true `params`, the sampling that suits it, and its `exact` method if known."""

    model: Model
    _truth: dict[str, float]
    positive: tuple[str, ...]
    first_time: float
    gap: float
    span: float
    exact: Exact | None = None

    @property
    def params(self) -> dict[str, float]:
        return dict(self._truth)

    def times(self, gap: float | None = None, span: float | None = None) -> Float[np.ndarray, " M"]:
        """span / gap evenly spaced times from `first_time`, where the initial state holds."""
        gap, span = self.gap if gap is None else gap, self.span if span is None else span
        return self.first_time + gap * np.arange(round(span / gap))

    def start(self, factor: float = 1.3) -> dict[str, Param]:
        """Starting values for `fit`: `factor` times the truth, with positive ones bounded."""
        return {
            name: Param(factor * value, lower=0 if name in self.positive else None)
            for name, value in self._truth.items()
        }


def multiplicative_moments(t0: Array, t1: Array, mean: Array, cov: Array, p: dict) -> tuple:
    elapsed = (t1 - t0) * (t1 + t0) / 2
    decay, spread = jnp.exp(p["alpha"] * elapsed), jnp.expm1(p["sigma"] ** 2 * elapsed)
    return decay * mean, decay**2 * (cov + spread * (cov + mean**2))


def additive_moments(t0: Array, t1: Array, mean: Array, cov: Array, p: dict) -> tuple:
    elapsed = (t1 - t0) * (t1 + t0) / 2
    x = 2 * p["alpha"] * elapsed
    small = jnp.abs(x) < 1e-4
    expm1_over_x = jnp.where(small, 1 + x / 2 + x**2 / 6, jnp.expm1(x) / jnp.where(small, 1, x))
    first = p["sigma"] ** 2 / 5 * (t1**5 - t0**5) * jnp.exp(p["alpha"] * t1**2)
    return jnp.exp(x / 2) * mean, jnp.exp(x) * cov + first + p["rho"] ** 2 * elapsed * expm1_over_x


# Example 1: dx = alpha t x dt + sigma sqrt(t) x dw
multiplicative = Example(
    Model(
        drift=lambda t, x, p: p["alpha"] * t * x,
        diffusion=lambda t, x, p: p["sigma"] * jnp.sqrt(t) * x,
        noise_cov=1e-4,
        initial_mean=[1.0],
        burn_in=1,
    ),
    {"alpha": -0.1, "sigma": 0.1},
    positive=("sigma",),
    first_time=0.5,
    gap=1.0,
    span=10.0,
    exact=Exact(multiplicative_moments),
)

# Example 2: dx = alpha t x dt + sigma t^2 exp(alpha t^2 / 2) dw1 + rho sqrt(t) dw2
additive = Example(
    Model(
        drift=lambda t, x, p: p["alpha"] * t * x,
        diffusion=lambda t, x, p: jnp.array(
            [[p["sigma"] * t**2 * jnp.exp(p["alpha"] * t**2 / 2), p["rho"] * jnp.sqrt(t)]]
        ),
        noise_cov=1e-4,
        initial_mean=[10.0],
        burn_in=1,
    ),
    {"alpha": -0.25, "sigma": 5.0, "rho": 0.1},
    positive=("sigma", "rho"),
    first_time=0.01,
    gap=0.1,
    span=10.0,
    exact=Exact(additive_moments),
)

# Example 3: a Van der Pol oscillator with a random input
van_der_pol_input = Example(
    Model(
        drift=lambda t, x, p: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0] + p["alpha"]]),
        diffusion=lambda t, x, p: jnp.array([[0.0], [p["sigma"]]]),
        observe=lambda t, x, p: x[:1],
        noise_cov=1e-3,
        initial_mean=[1.0, 1.0],
        burn_in=1,
        states=("position", "velocity"),
        outputs=("position",),
    ),
    {"alpha": 0.5, "sigma": 0.75},
    positive=("sigma",),
    first_time=0.0,
    gap=1.0,
    span=30.0,
)

# Example 4: a Van der Pol oscillator with a random frequency
van_der_pol_frequency = dataclasses.replace(
    van_der_pol_input,
    model=dataclasses.replace(
        van_der_pol_input.model,
        drift=lambda t, x, p: jnp.array([x[1], (1 - x[0] ** 2) * x[1] - p["alpha"] * x[0]]),
        diffusion=lambda t, x, p: jnp.array([[0.0], [p["sigma"] * x[0]]]),
    ),
    _truth={"alpha": 1.0, "sigma": 1.0},
)

# dx = rate (mean - x) dt + sigma dw, from its stationary distribution
ornstein_uhlenbeck = Example(
    Model(
        drift=lambda t, x, p: p["rate"] * (p["mean"] - x),
        diffusion=lambda t, x, p: jnp.array([p["sigma"]]),
        noise_cov=0.01,
        initial_mean="stationary",
        initial_cov="stationary",
        states=("x",),
    ),
    {"rate": 1.0, "mean": 2.0, "sigma": 0.8},
    positive=("rate", "sigma"),
    first_time=0.0,
    gap=0.5,
    span=150.0,
)

# Cox-Ingersoll-Ross: dx = rate (mean - x) dt + sigma sqrt(x) dw, observed without noise.
# A simulated step can land just below zero, which abs survives.
cir = Example(
    Model(
        drift=lambda t, x, p: p["rate"] * (p["mean"] - x),
        diffusion=lambda t, x, p: p["sigma"] * jnp.sqrt(jnp.abs(x)),
        initial_mean=[0.05],
        burn_in=1,
        states=("x",),
    ),
    {"rate": 0.5, "mean": 0.05, "sigma": 0.1},
    positive=("rate", "mean", "sigma"),
    first_time=0.0,
    gap=0.25,
    span=100.0,
)
