"""The law from which a particle's noise is drawn: Laplace's, given where the particle is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lleest.filtering.laplace.chain import Chain, Index, Noise, Vector
from lleest.filtering.laplace.newton import Control, Path
from lleest.numerics.gaussian import with_jacobian
from lleest.numerics.loops import select
from lleest.numerics.matrices import diagonal
from lleest.statement.system import Scalar

# A value is sharp if it narrows the noise just before it by this factor.
_SHARP, _AIMS = 8.0, 8


class Guide(NamedTuple):
    """For the knot at `place` on the most likely `path`."""

    chain: Chain
    path: Path
    place: Index
    control: Control

    def centre(self, x: Vector) -> Noise:
        chain, path, place, control = self
        noise = path.knots.noise[place] + control.step + control.feedback @ (x - path.before(place))
        if chain.system.affine_dynamics or not chain.noises:
            return noise
        sharp = chain.is_seen(place) & (diagonal(control.root).max() > _SHARP)
        return jax.lax.cond(sharp, lambda: self._aimed(x, noise), lambda: noise)

    def _aimed(self, x: Vector, noise: Noise) -> Noise:
        """A linear feedback would miss a sharp value by the model's curvature, so it is refined."""
        chain, path, place, control = self

        def cost(noise: Noise) -> Scalar:
            state = chain.move(place, x, noise)
            offset = state - path.knots.state[place]
            later = offset @ (control.later_slope + control.later_curvature @ offset / 2)
            return noise @ noise / 2 + chain.cost(place, state) + later

        def newton(_: Index, carry: tuple[Noise, Noise, Scalar]) -> tuple[Noise, Noise, Scalar]:
            trial, best, lowest = carry
            value, slope = with_jacobian(cost, trial)
            ahead = trial - (control.whitener @ slope) @ control.whitener
            return select(value < lowest, (ahead, trial, value), ((trial + best) / 2, best, lowest))

        return jax.lax.fori_loop(0, _AIMS, newton, (noise, noise, jnp.full((), jnp.inf, float)))[1]


def drawn(
    control: Control, centre: Noise, draw: Noise, free: Array, guided: Array
) -> tuple[Noise, Scalar]:
    """A noise, and the log-ratio of its guided density to its own."""
    if not len(draw):
        return draw, jnp.zeros(())
    noise = jnp.where(free, draw, centre + draw @ control.whitener)
    standard = (noise - centre) @ control.root
    ratio = (noise @ noise - standard @ standard) / 2 + jnp.log(diagonal(control.root).prod())
    return select(guided, (noise, ratio), (draw, jnp.zeros(())))


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """By Box and Muller, from the two words of one hash: a third of the time of inverting erf."""
    words = (jax.random.key_data(jax.random.split(key, shape)).astype(float) + 0.5) * 2.0**-32
    return jnp.sqrt(-2 * jnp.log(words[..., 0])) * jnp.cos(2 * jnp.pi * words[..., 1])
