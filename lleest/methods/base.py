"""What every method takes and returns."""

import abc
import inspect
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lleest.methods.measurement import Measurement, at_the_mean
from lleest.numerics.derivatives import frozen
from lleest.numerics.unrolled import Tensor, symmetrized
from lleest.statement.series import Series
from lleest.statement.status import Cause
from lleest.statement.system import Inputs, Scalar, System


class Moments(NamedTuple):
    mean: Tensor
    cov: Tensor


def as_moments(system: System, mean: Float[Array, " d"], cov: Float[Array, "d d"]) -> Moments:
    return Moments(system.tensor(mean), symmetrized(system.tensor(cov)))


class Gap(NamedTuple):
    """The interval that ends at a row. It is inactive for the first row and for padding."""

    row: Int[Array, ""]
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
    return Gap(jnp.arange(len(active)), previous(series.times), series.gaps, active, inputs, slopes)


class Pilot(NamedTuple):
    """A second filter, without derivatives, whose errors choose an adaptive method's steps.

    Holding its parameters still freezes the grid, with no need to store it.
    """

    system: System
    moments: Moments
    step_size: Scalar


class Prediction(NamedTuple):
    moments: Moments
    accepted: Any
    failed: Any = 0
    cause: Any = int(Cause.OK)
    pilot: Pilot | None = None


class Method(eqx.Module):
    """A way to predict across a gap. Its numbers are traced, so changing one never recompiles."""

    adaptive: ClassVar[bool] = False

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            if isinstance(value, np.ndarray) and value.size:
                low, high = value.min(), value.max()
                return f"{low}" if low == high else f"{low} to {high}"
            return repr(value)

        defaults = inspect.signature(type(self)).parameters
        texts = {name: text(value) for name, value in self.settings().items()}
        shown = (f"{name}={x}" for name, x in texts.items() if x != repr(defaults[name].default))
        return f"{type(self).__name__}({', '.join(shown)})"

    def schedule(
        self, system: System, gaps: Float[Array, " M"], typical: Any = None
    ) -> Int[Array, " M"]:
        """The number of steps for each gap."""
        return jnp.ones(gaps.shape, int)

    @abc.abstractmethod
    def advance(
        self, system: System, gap: Gap, steps: Array, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        """Predict to the gap's end. `steps` is 0 if it is inactive. Only adaptive get a pilot."""

    def advance_alone(self, system: System, gap: Gap, steps: Array, moments: Moments) -> Prediction:
        """`advance` outside a pass of the filter, where the state is its own pilot."""
        pilot = Pilot(*frozen((system, moments, gap.length))) if self.adaptive else None
        return self.advance(system, gap, steps, moments, pilot)

    def for_equal_gaps(self, system: System, gap: Gap) -> "Method":
        """An equivalent method for when every gap is as long as this one."""
        return self

    def measure(self, system: System, t: Scalar, u: Inputs, moments: Moments) -> Measurement:
        """The observation as the update sees it."""
        return at_the_mean(system, t, u, moments.mean)

    def settings(self) -> dict[str, Any]:
        """The arguments that build this method."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**self.settings() | changes)

    @property
    def vector_width(self) -> int:
        """How many numbers it works on side by side for one series."""
        return 1

    @property
    def series_count(self) -> int | None:
        """How many series it holds steps for: `fit_batch` may settle on a number for each."""
        return None

    def batch_axes(self) -> Any:
        return None

    def take(self, index: Any) -> Self:
        """The method for part of a batch."""
        return self


M = TypeVar("M", bound=Method)


def traced_settings(method: M, series: Series | None = None) -> M:
    """`method` with arrays for its numbers, which would otherwise be compiled in."""
    if not isinstance(method, Method):
        raise ValueError(f"method: got {method!r}, wanted a method such as LL(steps=8)")
    held = method.series_count
    if series is not None and held is not None and series.values.shape[:-2] != (held,):
        raise ValueError(
            f"method: it holds steps for {held} series, but the data hold {series.count}; "
            "use fits[i].method for one series"
        )
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, int | float) else x, method)
