"""What every method takes and returns."""

import abc
import inspect
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from lleest.methods.measurement import Measurement, at_the_mean
from lleest.numerics.loops import frozen, gated, select
from lleest.statement.series import Series, typical_gaps_in
from lleest.statement.status import Cause
from lleest.statement.system import Inputs, Scalar, System
from lleest.statement.tree import Tree

Steps = Int[Array, ""] | int  # an integer if it is known when compiling


class Moments(NamedTuple):
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]


class Gap(NamedTuple):
    """The interval that ends at a row. It is inactive for the first row and for padding."""

    row: Int[Array, ""]
    start: Scalar
    length: Scalar
    active: Bool[Array, ""]
    inputs: Inputs
    slopes: Inputs | None
    typical_gaps: Scalar | None  # how many it holds, if the method has asked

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
    slopes, typical = None, series.typical_gap
    if series.interpolated:
        length = jnp.where(active, series.gaps, 1)
        slopes = {name: (series.inputs[name] - u) / length for name, u in inputs.items()}
    multiples = None if typical is None else typical_gaps_in(*frozen((series.gaps, typical)))
    rows = jnp.arange(len(active), dtype=jnp.int32)
    return Gap(rows, previous(series.times), series.gaps, active, inputs, slopes, multiples)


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


class Method(Tree):
    """A way to predict across a gap. On a CPU, changing one of its numbers never recompiles."""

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

    def steps_in(self, system: System, gap: Gap) -> Steps:
        return 1

    def needs_typical_gap(self, system: System) -> bool:
        return False

    @abc.abstractmethod
    def advance(
        self, system: System, gap: Gap, steps: Steps, moments: Moments, pilot: Pilot | None
    ) -> Prediction:
        """Predict to the gap's end. Only an adaptive method gets a pilot."""

    def predict(
        self, system: System, gap: Gap, moments: Moments, pilot: Pilot | None = None
    ) -> Prediction:
        """`advance`, unless the gap is inactive. Without a pilot, the state is its own."""
        if self.adaptive and pilot is None:
            pilot = Pilot(*frozen((system, moments, gap.length)))
        steps = self.steps_in(system, gap)
        if not isinstance(steps, int):
            return self.advance(system, gap, jnp.where(gap.active, steps, 0), moments, pilot)
        system, live, start = gated(gap.active, (system, gap, moments))
        prediction = self.advance(system, live, steps, start, pilot)
        return select(gap.active, prediction, Prediction(moments, 0))

    def for_model(self, system: System, series: Series, params: PyTree) -> "Method":
        """An equivalent method that holds nothing but numbers."""
        return self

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

    def across(self) -> Self:
        """With what differs between the series of a batch marked as `Across`."""
        return self

    def take(self, index: Any) -> Self:
        """The method for part of a batch."""
        return self


def check_method(method: Any, series: Series) -> None:
    if not isinstance(method, Method):
        raise ValueError(f"method: got {method!r}, wanted a method such as LL(steps=8)")
    held = method.series_count
    if held is not None and series.values.shape[:-2] != (held,):
        raise ValueError(
            f"method: it holds steps for {held} series, but the data hold {series.count}; "
            "use fits[i].method for one series"
        )
