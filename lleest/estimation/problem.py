"""What a fit is asked: a model, its data and parameters, and how the series are grouped."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from lleest.estimation.layout import FreeParameters
from lleest.estimation.objective import Objective
from lleest.methods.base import Method, traced_settings
from lleest.numerics.compilation import compiled
from lleest.statement.binding import bind
from lleest.statement.data import Data
from lleest.statement.model import Model
from lleest.statement.series import Series, to_series, with_own_values

_CHUNK_BYTES = 2**28
_CPU_WIDTH, _ACCELERATOR_WIDTH = 64, 4096


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    states: int
    noises: int
    linear: bool
    linear_in_state: bool  # so LL converges to the exact moments


@compiled
def _structure(model: Model, params: PyTree, channels: int, interpolated: bool) -> Structure:
    system = bind(model, params, channels, interpolated)
    return Structure(system.states, system.noises, system.linear, system.linear_in_state)


def chunk_width(series: Series, parameters: int, states: int, lanes: int, paths: int = 1) -> int:
    """A power of two, so that few widths are ever compiled, within a bound on memory."""
    rows = series.values.shape[-2]
    floats = (
        8 * rows * series.channels + 64 * states**2 + 4 * min(states, 10) ** 4 + 16 * states * paths
    )
    affordable = max(_CHUNK_BYTES // (8 * floats * (parameters + 1)), 1)
    # Wide chunks run faster when full, but the last lanes to converge leave them empty.
    widest = _CPU_WIDTH * (2 if lanes > 8192 else 1)
    if paths > 16 or states > 6:  # one lane already fills the vector registers
        widest = 2
    if jax.default_backend() != "cpu":
        widest = _ACCELERATOR_WIDTH
    return min(1 << (lanes - 1).bit_length(), 1 << (affordable.bit_length() - 1), widest)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """`model` is None only for a fit that was loaded without one. Use it in float64."""

    model: Model | None
    data: Data | Sequence[Data]
    parameters: FreeParameters
    pooled: bool
    rounded: bool = False  # its length, so that a loop over series compiles only a few times

    def required_model(self) -> Model:
        if self.model is None:
            raise ValueError("this fit was loaded without its model; use lleest.load(path, model)")
        return self.model

    @functools.cached_property
    def series(self) -> Series:
        layout = self.parameters.layout
        fixed = [own and not free for own, free in zip(layout.per_series, layout.free, strict=True)]
        series = to_series(self.required_model(), self.data).as_batch().noting_even_gaps()
        series = series.with_rounded_length() if self.rounded else series
        return with_own_values(series, layout.template, fixed)

    @functools.cached_property
    def structure(self) -> Structure:
        series, template = self.series, self.parameters.local.template
        return _structure(self.required_model(), template, series.channels, series.interpolated)

    def objective(self, method: Method, copies: int, chunk_size: int | None = None) -> Objective:
        """One lane for each fit, compiled wide enough for `copies` of each at once."""
        series = self.series
        traced_settings(method, series)
        devices = min(jax.local_device_count(), series.count)
        lanes = -(-series.count * copies // devices)
        if series.even and self.structure.linear and self.structure.states <= 2:
            lanes = max(lanes, 4)  # they cost about as much as one, and the check fills them
        width = chunk_width(
            series, self.parameters.local_size, self.structure.states, lanes, method.vector_width
        )
        width = devices * (-(-chunk_size // devices) if chunk_size else width)
        members = np.arange(series.count).reshape((1, -1) if self.pooled else (-1, 1))
        model = self.required_model()
        return Objective(model, series, self.parameters, method, members, width, devices)
