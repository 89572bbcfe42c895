"""A model bound to its parameters: traced, with its shapes checked and its structure known."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lleest.compiler.target import target
from lleest.compiler.traced import Traced

Scalar = Float[Array, ""]
Inputs = dict[str, Scalar]
Leaves = dict[int, Any]  # the arrays of a tree, by their place among its leaves

MAX_SMALL_STATES = 6


def arrays_of(tree: PyTree) -> Leaves:
    kinds = np.ndarray, np.generic, jax.Array
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(tree)) if isinstance(leaf, kinds)}


def with_arrays(tree: PyTree, arrays: Leaves) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """What methods and filters see of a model.

    Attributes:
        numbers: the arrays that the model itself holds.
        linear: drift and diffusion are affine in the state and in time, so one LL step is exact.
        multiplicative: the diffusion depends on the state.
        time_varying: drift or diffusion change within a gap, by time or an interpolated input.
        time_invariant: the drift is A x + b(u), and A and the diffusion are constant.
        linear_in_state: drift, diffusion and observe are affine in the state.
        affine: drift and observe are affine in the state, and neither noise depends on it.
        noise_rows: for each noise, the states it can reach; None if that is all of them.
        too_large: why it is left to XLA's operations on whole arrays, if it is.
        base: for an augmented model, the original, without its parameters.
        stated: roots keep their infinite derivatives at zero.
    """

    params: Leaves
    numbers: Leaves
    parts: dict[str, Traced]
    states: int = _static()
    noises: int = _static()
    channels: int = _static()
    burn_in: int = _static()
    student_t: float | None = _static()
    linear: bool = _static()
    multiplicative: bool = _static()
    time_varying: bool = _static()
    time_invariant: bool = _static()
    linear_in_state: bool = _static()
    affine: bool = _static()
    noise_rows: tuple[tuple[int, ...], ...] | None = _static()
    too_large: str | None = _static()
    base: "System | None" = None
    stated: bool = _static(False)

    def _call(self, name: str, *args: Any) -> Array:
        return self.parts[name]((self.params, self.numbers), *args, stated=self.stated)

    def drift(self, t: Scalar, x: Float[Array, " d"], u: Inputs) -> Float[Array, " d"]:
        return self._call("drift", t, x, u)

    def diffusion(self, t: Scalar, x: Float[Array, " d"], u: Inputs) -> Float[Array, "d m"]:
        value = self._call("diffusion", t, x, u)
        return value if value.ndim == 2 else jnp.diag(value)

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

    def holding(self, params: Leaves, numbers: Leaves) -> Self:
        system = object.__new__(type(self))  # `dataclasses.replace` is slow for every call to pay
        vars(system).update(vars(self), params=params, numbers=numbers)
        return system

    def as_stated(self) -> Self:
        return dataclasses.replace(self, stated=True)

    def with_params(self, changed: Mapping[int, Array]) -> Self:
        """With these leaves, in any shape of the right size, in place of its own."""
        shaped = {i: leaf.reshape(self.params[i].shape) for i, leaf in changed.items()}
        return self.holding(self.params | shaped, self.numbers)

    @property
    def on_large_arrays(self) -> bool:
        """Whether forms with few, large operations pay."""
        return self.states > MAX_SMALL_STATES and not target().scalars
