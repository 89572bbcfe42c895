"""What every method takes and returns."""

import abc
import inspect
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lleest.numerics.unrolled import Tensor
from lleest.series import Series
from lleest.system import Inputs, Scalar, System


class Moments(NamedTuple):
    mean: Tensor
    cov: Tensor


class Gap(NamedTuple):
    """The interval that ends at a row. It is inactive for the first row and for padding."""

    start: Scalar
    length: Scalar
    active: Bool[Array, ""]
    inputs: Inputs
    slopes: Inputs | None

    def at(self, offset: Any) -> tuple[Scalar, Inputs]:
        """The time and the inputs, `offset` into the gap."""
        if self.slopes is None:
            return self.start + offset, self.inputs
        moved = {name: u + offset * self.slopes[name] for name, u in self.inputs.items()}
        return self.start + offset, moved


def gaps_of(series: Series) -> Gap:
    """One `Gap` for each row, stacked."""

    def previous(column: Array) -> Array:
        return jnp.concatenate([column[:1], column[:-1]])

    active = series.gaps > 0
    inputs = jax.tree.map(previous, series.inputs)
    slopes = None
    if series.interpolated:
        length = jnp.where(active, series.gaps, 1)
        slopes = {name: (series.inputs[name] - u) / length for name, u in inputs.items()}
    return Gap(previous(series.times), series.gaps, active, inputs, slopes)


class Method(eqx.Module):
    """A way to predict across a gap. Its numbers are traced, so changing one never recompiles."""

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        settings = ((name, getattr(self, name), p.default) for name, p in defaults.items())
        shown = (f"{name}={x!r}" for name, x, default in settings if repr(x) != repr(default))
        return f"{type(self).__name__}({', '.join(shown)})"

    @abc.abstractmethod
    def schedule(self, system: System, gaps: Float[Array, " M"]) -> Int[Array, " M"]:
        """The number of steps for each gap."""

    @abc.abstractmethod
    def advance(self, system: System, gap: Gap, steps: Int[Array, ""], moments: Moments) -> Moments:
        """The moments at the end of the gap. `steps` is 0 where the gap is inactive."""


M = TypeVar("M", bound=Method)


def traced_settings(method: M) -> M:
    """`method` with arrays for its numbers, which `eqx.filter_jit` would otherwise compile in."""
    if not isinstance(method, Method):
        raise ValueError(f"method: got {method!r}, wanted a method such as LL(steps=8)")
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, int | float) else x, method)


def steps_within(step_size: Any, gaps: Float[Array, " M"]) -> Int[Array, " M"]:
    """The fewest equal steps no longer than `step_size`, forgiving rounding in the times."""
    slack = max(1e-6, 100 * float(jnp.finfo(gaps.dtype).eps))
    return jnp.maximum(jnp.ceil(gaps / step_size * (1 - slack)), 1).astype(int)


def typical_gaps_in(gaps: Float[Array, " M"]) -> Int[Array, " M"]:
    """How many typical gaps each gap holds, to the nearest whole number and at least 1.

    The typical gap is the median, raised to 1/64 of the mean so that tight clusters of
    observations cannot make the other gaps arbitrarily dear.
    """
    gaps = jax.lax.stop_gradient(gaps)
    real = jnp.where(gaps > 0, gaps, jnp.nan)
    typical = jnp.maximum(jnp.nanmedian(real), jnp.nanmean(real) / 64)
    # An irrational threshold, so that the rounding of times cannot tip a ratio such as 1.5.
    return jnp.maximum(jnp.floor(jnp.nan_to_num(gaps / typical) + np.sqrt(0.24)), 1).astype(int)
