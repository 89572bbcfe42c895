"""Moments of a linear SDE after one unit of time, by Taylor series. Right only at low speed.

With c_i = g_i + B_i D + b_i s, the equations are

    D' = f + A D + a s,    V' = A V + V A' + sum_i (B_i V B_i' + c_i c_i').

They are centred, so no digit is lost when the mean is large against the spread.
"""

from math import factorial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from lleest.methods.linearization import Linearization
from lleest.numerics.loops import repeat
from lleest.numerics.unrolled import (
    Tensor,
    concatenate,
    like,
    outer,
    plus_transpose,
    symmetrized,
)

# The speeds up to which each form keeps about twelve digits.
STRAIGHT_SPEED = 0.75
LOOPED_SPEED = 4.0
_STRAIGHT_TERMS = 13


def covariance_rate(
    sde: Linearization, cov: Tensor, forcing: Tensor, flow: Tensor = None
) -> Tensor:
    """V', where `forcing` holds c_i c_i' for each noise, and `flow` may give A V."""
    if sde.B is not None:
        forcing = forcing + sde.B @ cov @ sde.B.mT
    flow = sde.A @ cov if flow is None else flow
    return plus_transpose(flow) + symmetrized(sde.summed(forcing))


def straight_series(sde: Linearization, cov: Tensor) -> tuple[Tensor, Tensor]:
    """(D, V) from straight-line code: the fastest form for one or two states."""
    noise = [sde.g]  # the Taylor coefficients of c
    shift_rate, cov_rate = sde.f, cov
    shift = sde.f * 0
    for k in range(_STRAIGHT_TERMS):
        cov_rate = covariance_rate(sde, cov_rate, _product_derivative(noise, k))
        weight = 1 / factorial(k + 1)
        shift, cov = shift + shift_rate * weight, cov + cov_rate * weight
        noise.append(sde.g * 0 if sde.B is None else sde.B @ (shift_rate * weight))
        shift_rate = sde.A @ shift_rate
        if k == 0 and sde.a is not None:
            noise[-1], shift_rate = noise[-1] + sde.b, shift_rate + sde.a
    return shift, cov


def _product_derivative(noise: list[Tensor], k: int) -> Tensor:
    """The k-th derivative of c c', from Cauchy's product with its mirrored terms paired."""

    def product(j: int) -> Tensor:
        return noise[j][:, :, None] * noise[k - j][:, None, :]

    pairs = sum((product(j) for j in range((k + 1) // 2)), product(0) * 0)
    total = pairs + pairs.mT
    return (total + product(k // 2) if k % 2 == 0 else total) * factorial(k)


class Lifted(NamedTuple):
    """The equations made linear and homogeneous, in z = (D, s, 1), Z = z z' and V.

    s is left out when nothing changes with time. Z covers only the entries that drive the noise.
    """

    sde: Linearization
    flow: Tensor  # z' = flow z
    gain: Tensor  # c_i = gain_i z[-n:]

    @classmethod
    def of(cls, sde: Linearization) -> "Lifted":
        trend, timed = ([sde.a], [sde.b]) if sde.a is not None else ([], [])
        columns = [sde.A, *(column[:, None] for column in (*trend, sde.f))]
        clock = np.zeros((len(trend) + 1, len(sde.f) + len(trend) + 1))
        clock[: len(trend), -1] = 1
        gains = [] if sde.B is None else [sde.B]
        gains += [column[:, :, None] for column in (*timed, sde.g)]  # type: ignore[index]
        flow = concatenate([concatenate(columns, 1), like(sde.A, clock)], 0)
        return cls(sde, flow, concatenate(gains, 2))

    def origin(self) -> Tensor:
        return like(self.flow, np.eye(len(self.flow))[-1])

    def drivers(self, z: Tensor) -> Tensor:
        tail = z[-self.gain.shape[-1] :]
        return symmetrized(outer(tail, tail))

    def rates(self, drivers: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        """(Z', V')."""
        n = len(drivers)
        forcing = self.gain @ drivers @ self.gain.mT
        return plus_transpose(self.flow[-n:, -n:] @ drivers), covariance_rate(
            self.sde, cov, forcing
        )


def terms_for(speed: Any, states: int) -> Int[Array, ""]:
    """Terms that keep about twelve digits. Noise needs further ones to pass along the states."""
    return jnp.ceil(8 + 7 * jnp.sqrt(speed) + speed).astype(jnp.int32) + min(states - 1, 8)


def looped_series(
    sde: Linearization, cov: Tensor, terms: Int[Array, ""], reverse: bool
) -> tuple[Tensor, Tensor]:
    """(D, V) by Horner's rule in a loop: quick to compile for any number of states."""
    lifted, states = Lifted.of(sde), len(sde.f)
    origin = lifted.origin()
    start = origin, lifted.drivers(origin), cov

    def horner(i: Array, partial: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        weight = 1 / (terms - i).astype(float)
        rates = lifted.flow @ partial[0], *lifted.rates(*partial[1:])
        return tuple(first + rate * weight for first, rate in zip(start, rates, strict=True))

    z, _, cov = repeat(terms, horner, start, reverse)
    return z[:states], cov
