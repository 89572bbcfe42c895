"""Sample paths and their observations."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from lleest.compiler.lanes import Across, Call
from lleest.filtering.passes import first_failure
from lleest.methods.base import Gap, Moments, gaps_of
from lleest.methods.initial import initial_moments
from lleest.methods.ll import LL, ll_steps
from lleest.methods.stepped import step_length
from lleest.numerics.covariance import is_covariance, lower_root
from lleest.numerics.loops import repeat
from lleest.numerics.matrices import all_finite
from lleest.numerics.precision import has_tracer, traceable
from lleest.statement.binding import bind
from lleest.statement.checks import one_of, random_key, real_array, whole_number
from lleest.statement.data import Data
from lleest.statement.model import Model
from lleest.statement.series import Series, distributed, to_series
from lleest.statement.status import Cause, Status, first_cause
from lleest.statement.system import Scalar, System

_AUTOMATIC = LL()
_DEFAULT_STEPS = {"ll": 256, "euler": 1024}


@traceable
def simulate(
    model: Model,
    times: Any,
    params: PyTree,
    *,
    key: int | PRNGKeyArray,
    count: int | None = None,
    scheme: str = "ll",
    steps: int | None = None,
    step_size: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    hold: str = "zero",
) -> Data:
    """Draw observations at `times`, as a `Data` that also holds the true `states`.

    Only the states at `times` are kept, so memory does not grow with the number of steps. A path
    that stops being finite is NaN from there on, with a warning.

    Args:
        times: (M,), or (n, M) for a batch.
        key: an integer or a JAX key. Series i of a batch does not depend on `count`.
        count: the size of the batch; omit it for one series.
        scheme: "ll" draws each step from a Gaussian with the order-2 Local Linearization moments:
            stable when the model is stiff, and exact for a linear one with additive noise.
            "euler" is Euler-Maruyama.
        steps, step_size: equal steps per gap, or their greatest length. The default is 256 ("ll")
            or 1024 ("euler") per typical gap, and one where that is exact.
        inputs, hold: as in `Data`.
    """
    one_of("scheme", scheme, tuple(_DEFAULT_STEPS))
    grid = LL(None if steps is None else whole_number("steps", steps), step_size=step_size)
    times = real_array("times", times)
    if count is not None:
        count = whole_number("count", count)
    sizes = [np.shape(x)[:-1] for x in (times, *(inputs or {}).values())]
    batch = next((size for size in sizes if size), ()) if count is None else (count,)
    if times.ndim == 2 and times.shape[:1] != batch:
        raise ValueError(f"count: got {count}, but times holds {len(times)} series")
    frame = Data(times, np.zeros((*batch[:1], *times.shape[-1:], 1)), inputs, hold)
    series, params = distributed(to_series(model, frame).as_batch(), params)
    system = bind(model, params, None, series.interpolated)
    values, states, status = draw(system, series, random_key(key), grid, scheme)
    if not has_tracer(status) and not status:
        _report(status)
    if not batch:
        values, states = values[0], states[0]
    return Data(frame.times, values, frame.inputs, hold, states=states)


def _report(status: Status) -> None:
    failed = np.flatnonzero(~np.asarray(status.ok))
    first = status[failed[0]]
    if first.code != Cause.PREDICTION_FAILED and first.row == 0:
        raise ValueError(f"params: the model cannot be simulated: {first}")
    warnings.warn(
        f"{len(failed)} of {len(status)} simulated paths stopped being finite, and are NaN from "
        f"there on; the first is series {failed[0]} at row {first.row} (time {first.time:.12g}). "
        "Take more steps, or keep the state inside the domain of the model's functions.",
        RuntimeWarning,
        stacklevel=4,
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Choices:
    scheme: str
    generator: Any


def draw(
    system: System, series: Series, key: PRNGKeyArray, grid: LL = _AUTOMATIC, scheme: str = "ll"
) -> tuple[Float[Array, "n M r"], Float[Array, "n M d"], Status]:
    if grid.automatic and not (scheme == "ll" and system.linear and not system.multiplicative):
        grid = grid.with_steps(_DEFAULT_STEPS[scheme])
        series = series.with_typical_gap()
    numbers, choices = (
        np.arange(series.count, dtype=np.uint32),
        _Choices(scheme, jax.random.key_impl(key)),
    )
    args = system, series.across(), grid, choices, jax.random.key_data(key), Across(numbers)
    return Call(_path, *args, too_large=system.too_large).result()


def _path(
    system: System, series: Series, grid: LL, choices: _Choices, seed: Array, number: Array
) -> tuple[Array, Array, Status]:
    system = system.with_params(series.own_params)
    take_step = _ll_step if choices.scheme == "ll" else _euler_step

    def row(x: Array, fields: Any) -> tuple[Array, Any]:
        gap, t, u, key = fields
        path_key, noise_key = jax.random.split(key)
        steps = grid.steps_in(system, gap)
        h = step_length(gap, steps)

        def step(i: Array, x: Array) -> Array:
            return take_step(system, gap, i * h, h, x, jax.random.fold_in(path_key, i))

        count = steps if isinstance(steps, int) else jnp.where(gap.active, steps, 0)
        x = jnp.where(gap.active, repeat(count, step, x), x)
        expected, noise = system.observe(t, x, u), system.noise_cov(t, x, u)
        cause = first_cause(
            (~all_finite(x), Cause.PREDICTION_FAILED),
            (~all_finite(expected), Cause.OBSERVATION_FAILED),
            (~is_covariance(noise), Cause.BAD_NOISE),
        )
        return x, (expected + _gaussian(noise, noise_key), x, cause)

    key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl=choices.generator), number)
    start_key, rows_key = jax.random.split(key)
    (mean, cov), initial_cause = initial_moments(system, series)
    gaps = gaps_of(series)
    rows = gaps, series.times, series.inputs, jax.random.split(rows_key, len(gaps.row))
    _, (values, states, causes) = jax.lax.scan(row, mean + _gaussian(cov, start_key), rows)
    status = first_failure(series, initial_cause, causes)
    valid = (status.ok | (gaps.row < status.row))[:, None]
    return jnp.where(valid, values, jnp.nan), jnp.where(valid, states, jnp.nan), status


def _gaussian(cov: Float[Array, "n *n"], key: PRNGKeyArray) -> Float[Array, " n"]:
    draw = jax.random.normal(key, (len(cov),))
    if cov.ndim == 2:
        return lower_root(cov) @ draw
    return jnp.where(cov > 0, jnp.sqrt(jnp.where(cov > 0, cov, 1)), 0) * draw


def _euler_step(system: System, gap: Gap, offset: Scalar, h: Scalar, x: Array, key: Array) -> Array:
    t, u = gap.at(offset)
    noise = jnp.sqrt(h) * jax.random.normal(key, (system.noises,))
    return x + h * system.drift(t, x, u) + system.diffusion(t, x, u) @ noise


def _ll_step(system: System, gap: Gap, offset: Scalar, h: Scalar, x: Array, key: Array) -> Array:
    known = Moments(x, jnp.zeros((system.states,) * 2))
    mean, cov = ll_steps(system, gap, offset, h, 1, known, order=2)
    return mean + _gaussian(cov, key)
