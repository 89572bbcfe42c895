"""A model bound to its parameters: shapes checked, structure known, ready to be traced."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from lleest.numerics.derivatives import Mode
from lleest.numerics.domains import flat_at_zero
from lleest.numerics.unrolled import Tensor, Unrolled

Scalar = Float[Array, ""]
Inputs = dict[str, Scalar]

_MAX_UNROLLED_STATES = 6
_MAX_UNROLLED_CHANNELS = 8


class Explicit(eqx.Module):
    """A function with the tracers it closed over made into leaves, as custom derivatives need."""

    function: Callable[..., Any] = eqx.field(static=True)
    captured: list[Array]


class System(eqx.Module):
    """What methods and filters see of a model.

    Attributes:
        linear: drift and diffusion are affine in the state and in time, so one LL step is exact.
        multiplicative: the diffusion depends on the state.
        time_varying: drift or diffusion change within a gap, by time or an interpolated input.
        time_invariant: the drift is A x + b(u), and A and the diffusion are constant.
        linear_in_state: drift, diffusion and observe are affine in the state.
        affine: drift and observe are affine in the state, and neither noise depends on it.
        rooted: drift or diffusion take a root of something that changes within a gap.
        noise_rows: for each noise, the states it can reach; None if that is all of them.
        base: for an augmented model, the original, without its parameters.
        mode: which derivatives will be taken.
    """

    params: PyTree
    parts: dict[str, Explicit]
    states: int = eqx.field(static=True)
    noises: int = eqx.field(static=True)
    channels: int = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    student_t: float | None = eqx.field(static=True)
    linear: bool = eqx.field(static=True, default=False)
    multiplicative: bool = eqx.field(static=True, default=True)
    time_varying: bool = eqx.field(static=True, default=True)
    time_invariant: bool = eqx.field(static=True, default=False)
    linear_in_state: bool = eqx.field(static=True, default=False)
    affine: bool = eqx.field(static=True, default=False)
    rooted: bool = eqx.field(static=True, default=False)
    noise_rows: tuple[tuple[int, ...], ...] | None = eqx.field(static=True, default=None)
    base: "System | None" = None
    mode: Mode = eqx.field(static=True, default=Mode.FAST)

    def _call(self, name: str, *args: Any) -> Array:
        part = self.parts[name]
        return part.function(eqx.filter(self.params, eqx.is_array), *args, *part.captured)

    def drift(self, t: Scalar, x: Float[Array, " d"], u: Inputs) -> Float[Array, " d"]:
        return self._call("drift", t, x, u)

    def diffusion(self, t: Scalar, x: Float[Array, " d"], u: Inputs) -> Float[Array, "d m"]:
        value = self._call("diffusion", t, x, u)
        return value if value.ndim == 2 else jnp.diag(value)

    def guarded(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """Its drift or diffusion, with finite derivatives where a root is zero."""
        return partial(flat_at_zero, function) if self.rooted else function

    def observe(self, t: Scalar, x: Float[Array, " d"], u: Inputs) -> Float[Array, " r"]:
        return self._call("observe", t, x, u)

    def noise_cov(self, t: Scalar, x: Float[Array, " d"], u: Inputs) -> Float[Array, "r *r"]:
        """The variances, or the full matrix if the user gave one."""
        value = self._call("noise_cov", t, x, u)
        return value if value.ndim == 2 else jnp.broadcast_to(value, (self.channels,))

    def initial_mean(self) -> Float[Array, " d"] | None:
        """None stands for the stationary value."""
        if "initial_mean" not in self.parts:
            return None
        return jnp.broadcast_to(self._call("initial_mean"), (self.states,))

    def initial_cov(self) -> Float[Array, "d *d"] | None:
        """The variances or the full matrix. None stands for the stationary value."""
        if "initial_cov" not in self.parts:
            return None
        value = self._call("initial_cov")
        return value if value.ndim == 2 else jnp.broadcast_to(value, (self.states,))

    @property
    def unrolled(self) -> bool:
        return self.states <= _MAX_UNROLLED_STATES and self.channels <= _MAX_UNROLLED_CHANNELS

    def tensor(self, array: Any) -> Tensor:
        """`array` in the representation that this system computes with."""
        return Unrolled(array) if self.unrolled else jnp.asarray(array)

    @property
    def reverse(self) -> bool:
        return self.mode is Mode.REVERSE

    def for_series(self, own: dict[int, Array]) -> "System":
        """With one series' own values in place of the per-series parameters."""
        leaves, structure = jax.tree.flatten(self.params)
        leaves = [own[i].reshape(x.shape) if i in own else x for i, x in enumerate(leaves)]
        return dataclasses.replace(self, params=jax.tree.unflatten(structure, leaves))

    def for_mode(self, mode: Mode) -> "System":
        return dataclasses.replace(self, mode=mode)
