"""Sample paths and their observations."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from lleest.filtering.scan import first_failure
from lleest.methods.base import Gap, Moments, gaps_of, traced_settings
from lleest.methods.initial import initial_moments
from lleest.methods.ll import LL, ll_steps
from lleest.methods.stepped import typical_gaps_in
from lleest.numerics.compilation import compiled
from lleest.numerics.covariance import is_covariance, lower_root
from lleest.numerics.derivatives import Mode, differentiable
from lleest.numerics.loops import repeat
from lleest.numerics.precision import has_tracer, traceable
from lleest.numerics.scalarize import evaluate
from lleest.numerics.unrolled import Tensor, as_floats, dense, symmetrized
from lleest.statement.binding import bind
from lleest.statement.checks import one_of, random_key, real_array, whole_number
from lleest.statement.data import Data
from lleest.statement.model import Model
from lleest.statement.series import Series, distributed, to_series
from lleest.statement.status import Cause, Status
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
    grid = traced_settings(
        LL(None if steps is None else whole_number("steps", steps), step_size=step_size)
    )
    times = real_array("times", times)
    if count is not None:
        count = whole_number("count", count)
    sizes = [np.shape(x)[:-1] for x in (times, *(inputs or {}).values())]
    batch = next((size for size in sizes if size), ()) if count is None else (count,)
    if times.ndim == 2 and times.shape[:1] != batch:
        raise ValueError(f"count: got {count}, but times holds {len(times)} series")
    frame = Data(times, np.zeros((*batch[:1], *times.shape[-1:], 1)), inputs, hold)
    series, params = distributed(to_series(model, frame).as_batch(), params)
    values, states, status = draw(model, series, params, random_key(key), grid, scheme)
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


@compiled
def draw(
    model: Model,
    series: Series,
    params: PyTree,
    key: PRNGKeyArray,
    grid: LL = _AUTOMATIC,
    scheme: str = "ll",
    channels: int | None = None,
) -> tuple[Float[Array, "n M r"], Float[Array, "n M d"], Status]:
    def run(args: Any, mode: Mode) -> Any:
        system, series, grid, key = args
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(series.count))
        path = lambda series, key: _path(system.for_mode(mode), series, grid, scheme, key)  # noqa: E731
        return eqx.filter_vmap(path, in_axes=(series.batch_axes(), 0))(series, keys)

    system = bind(model, params, channels, series.interpolated)
    return differentiable(run, (system, series, grid, key))


def _path(
    system: System, series: Series, grid: LL, scheme: str, key: PRNGKeyArray
) -> tuple[Array, Array, Status]:
    system, gaps = system.for_series(series.own), gaps_of(series)
    if not grid.automatic:
        steps = grid.schedule(system, gaps.length)
    elif scheme == "ll" and system.linear and not system.multiplicative:
        steps = jnp.ones(len(series.times), int)
    else:
        steps = _DEFAULT_STEPS[scheme] * typical_gaps_in(gaps.length)
    take_step = _ll_step if scheme == "ll" else _euler_step

    def row(x: Tensor, fields: Any) -> tuple[Tensor, Any]:
        gap, count, t, u, key = fields
        path_key, noise_key = jax.random.split(key)
        h = gap.length / count

        def step(i: Array, x: Tensor) -> Tensor:
            return take_step(system, gap, i * h, h, x, jax.random.fold_in(path_key, i))

        x = repeat(jnp.where(gap.active, count, 0), step, x, reverse=False)
        state = dense(x)
        expected, noise = system.observe(t, state, u), system.noise_cov(t, state, u)
        cause = jnp.select(
            [~jnp.isfinite(state).all(), ~jnp.isfinite(expected).all(), ~is_covariance(noise)],
            [Cause.PREDICTION_FAILED, Cause.OBSERVATION_FAILED, Cause.BAD_NOISE],
            0,
        )
        return x, (expected + _gaussian(noise, noise_key), state, cause)

    start_key, rows_key = jax.random.split(key)
    first_inputs = {name: column[0] for name, column in series.inputs.items()}
    (mean, cov), first_cause = initial_moments(system, series.times[0], first_inputs)
    start = as_floats(system.tensor(dense(mean) + _gaussian(dense(cov), start_key)))
    rows = gaps, steps, series.times, series.inputs, jax.random.split(rows_key, len(steps))
    _, (values, states, causes) = jax.lax.scan(row, start, rows)
    status = first_failure(series, first_cause, causes)
    valid = (status.ok | (jnp.arange(len(steps)) < status.row))[:, None]
    return jnp.where(valid, values, jnp.nan), jnp.where(valid, states, jnp.nan), status


def _gaussian(cov: Float[Array, "n *n"], key: PRNGKeyArray) -> Float[Array, " n"]:
    draw = jax.random.normal(key, (len(cov),))
    if cov.ndim == 2:
        return lower_root(cov) @ draw
    return jnp.where(cov > 0, jnp.sqrt(jnp.where(cov > 0, cov, 1)), 0) * draw


def _euler_step(
    system: System, gap: Gap, offset: Scalar, h: Scalar, x: Tensor, key: Array
) -> Tensor:
    t, u = gap.at(offset)
    noise = jnp.sqrt(h) * jax.random.normal(key, (system.noises,))
    return evaluate(lambda x: x + h * system.drift(t, x, u) + system.diffusion(t, x, u) @ noise, x)


def _ll_step(system: System, gap: Gap, offset: Scalar, h: Scalar, x: Tensor, key: Array) -> Tensor:
    known = Moments(x, symmetrized(system.tensor(np.zeros((system.states,) * 2))))
    mean, cov = ll_steps(system, gap, offset, h, 1, known, order=2)
    draw = jax.random.normal(key, (system.states,))
    return mean + evaluate(lambda cov: lower_root(cov) @ draw, cov)
