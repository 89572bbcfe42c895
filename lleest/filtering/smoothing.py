"""The state given all the data: a Rauch-Tung-Striebel pass over any method's predictions."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lleest.filtering.extension import check_shared_times, own_typical_gap, with_rows
from lleest.filtering.likelihood import each_series, for_each_member, series_filter
from lleest.filtering.scan import Rows, planned_steps, run_filter
from lleest.methods.base import Gap, Method, as_moments, gaps_of
from lleest.methods.exact import Exact
from lleest.numerics.derivatives import Mode
from lleest.numerics.precision import AnyArray, traceable
from lleest.numerics.unrolled import dense, symmetrized
from lleest.statement.checks import real_array
from lleest.statement.data import Data
from lleest.statement.model import Model
from lleest.statement.series import Series
from lleest.statement.status import Status
from lleest.statement.system import Inputs, Scalar, System


class SmoothResult(eqx.Module):
    """The state, and the noise-free `observe` of it, given all the data. NaN after a failure."""

    times: Float[AnyArray, "*n K"]
    smoothed_mean: Float[AnyArray, "*n K d"]
    smoothed_cov: Float[AnyArray, "*n K d d"]
    signal_mean: Float[AnyArray, "*n K r"]
    signal_cov: Float[AnyArray, "*n K r r"]
    status: Status


@traceable
def smooth(
    model: Model,
    data: Data | Sequence[Data],
    params: PyTree,
    *,
    times: Any = None,
    method: Method | None = None,
) -> Any:
    """A `SmoothResult` at the data's times, or a list of them for a list of series.

    Args:
        times: other times within the data's span, in any order. They join the data as missing
            rows, so a method with a fixed number of steps takes that many between each two.
    """
    if isinstance(data, list | tuple):
        return for_each_member(smooth, model, data, params, method, times=times)
    if times is None:
        return each_series(_series_smooth, model, data, params, method)
    assert isinstance(data, Data)
    check_shared_times(data)
    times = np.atleast_1d(real_array("times", times))
    if times.ndim != 1 or not np.all((data.times[0] <= times) & (times <= data.times[-1])):
        raise ValueError(
            f"times: wanted a list of times from {data.times[0]:.15g} to {data.times[-1]:.15g}; "
            "use forecast for later ones"
        )
    extended, rows = with_rows(data, times, {})
    result = each_series(_series_smooth, model, extended, params, method, own_typical_gap(data))
    index = (slice(None),) * data.is_batch + (rows,)
    return jax.tree.map(lambda x: np.asarray(x)[index] if x.ndim > data.is_batch else x, result)


class _Paired(System):
    """The state beside a copy that stands still, so that a method yields their covariance."""

    def drift(self, t: Scalar, x: Array, u: Inputs) -> Array:
        return jnp.pad(super().drift(t, x[: len(x) // 2], u), (0, len(x) // 2))

    def diffusion(self, t: Scalar, x: Array, u: Inputs) -> Array:
        return jnp.pad(super().diffusion(t, x[: len(x) // 2], u), ((0, len(x) // 2), (0, 0)))


def _joint_cov(
    system: System, method: Method, gap: Gap, steps: Array, mean: Array, cov: Array
) -> Array:
    """The covariance of the state at the gap's end and at its start, in that order."""

    def advance(system: System, mean: Array, cov: Array) -> tuple[Array, Array]:
        start = as_moments(system, mean, cov)
        end = method.advance_alone(system, gap, steps, start).moments
        return dense(end.mean), dense(end.cov)

    if isinstance(method, Exact):  # by Stein's lemma, as a closed form knows only its own state
        slope, end = jax.jacfwd(lambda mean: advance(system, mean, cov), has_aux=True)(mean)
        return jnp.block([[end, slope @ cov], [cov @ slope.T, cov]])
    fields: dict[str, Any] = {
        field.name: getattr(system, field.name) for field in dataclasses.fields(system)
    }
    paired = dataclasses.replace(_Paired(**fields), states=2 * system.states, mode=Mode.COMPACT)
    return advance(paired, jnp.tile(mean, 2), jnp.tile(cov, (2, 2)))[1]


def _roots(cov: Float[Array, "d d"], variances: Float[Array, " d"]) -> tuple[Array, Array]:
    """R with R R' = cov, and its pseudo-inverse, symmetric after scaling by `variances`."""
    unit = jnp.where(variances > 0, jax.lax.rsqrt(variances), 0)
    values, vectors = jnp.linalg.eigh(cov * unit * unit[:, None])
    kept = values > 500 * jnp.finfo(cov.dtype).eps
    root = jnp.sqrt(jnp.where(kept, values, 1))
    forward, backward = ((vectors * kept * power) @ vectors.T for power in (root, 1 / root))
    return jnp.sqrt(variances)[:, None] * forward, backward * unit


def _regression(
    joint: Float[Array, "2d 2d"], predicted: Float[Array, "d d"]
) -> tuple[Array, Array]:
    """The start given the end: the gain, and the covariance that is left.

    It goes through the canonical correlations, held to at most 1, and ends on the filter's own
    prediction. Else the backward pass would amplify a method's error without limit wherever the
    dynamics contract, as an ODE's do.
    """
    d, scale = len(predicted), predicted.diagonal()
    end, cross, start = joint[:d, :d], joint[d:, :d], joint[d:, d:]
    root, whiten = _roots(start, start.diagonal())
    left, correlations, right = jnp.linalg.svd(whiten @ cross @ _roots(end, scale)[1].T)
    correlations = jnp.minimum(correlations, 1)
    unexplained = root @ left * jnp.sqrt(1 - correlations**2)
    gain = (root @ left * correlations) @ right @ _roots(predicted, scale)[1]
    return gain, unexplained @ unexplained.T


def _signal(system: System, series: Series, method: Method, means: Array, covs: Array) -> Any:
    def row(t: Scalar, u: Inputs, mean: Array, cov: Array) -> tuple[Array, Array]:
        moments = as_moments(system, mean, cov)
        expected, gain, _ = method.measure(system, t, u, moments)
        return dense(expected), dense(symmetrized(gain @ moments.cov @ gain.T))

    return jax.vmap(row)(series.times, series.inputs, means, covs)


@traceable
def filtered_signal(model: Model, data: Data, params: PyTree, method: Method) -> Any:
    """The mean and covariance of the noise-free `observe`, given the rows so far."""
    return each_series(_series_filtered_signal, model, data, params, method)


def _series_filtered_signal(system: System, series: Series, method: Method) -> Any:
    result = series_filter(system, series, method)
    return _signal(system, series, method, result.filtered_mean, result.filtered_cov)


def _series_smooth(system: System, series: Series, method: Method) -> SmoothResult:
    system = system.for_series(series.own)
    smoother = partial(_backward_pass, system, series, method)
    innovations, rows = run_filter(system, series, method, record=True, smoother=smoother)
    means, covs = rows["smoothed_mean"], rows["smoothed_cov"]
    parts = means, covs, *_signal(system, series, method, means, covs)
    blanked = [jnp.where(innovations.status.ok, part, jnp.nan) for part in parts]
    return SmoothResult(series.times, *blanked, status=innovations.status)  # type: ignore[misc,arg-type]


def _backward_pass(system: System, series: Series, method: Method, rows: Rows) -> Rows:
    means, covs = rows["filtered_mean"], rows["filtered_cov"]
    gaps = gaps_of(series)
    later = jax.tree.map(lambda field: field[1:], (gaps, planned_steps(system, series, method)))

    def regress(fields: Any) -> tuple[Array, Array]:
        return _regression(_joint_cov(system, method, *fields[:-1]), fields[-1])

    def back(after: tuple[Array, Array], fields: Any) -> Any:
        mean, predicted, (gain, left) = fields
        before = mean + gain @ (after[0] - predicted), symmetrized(left + gain @ after[1] @ gain.T)
        return before, before

    if len(means) > 1:
        batch = None if method.adaptive or not system.unrolled else min(16, len(means) - 1)
        padding = -(len(means) - 1) % (batch or 1)  # whole batches, or the body compiles twice
        index = np.minimum(np.arange(len(means) - 1 + padding), len(means) - 2)
        fields = jax.tree.map(
            lambda field: field[index], (*later, means, covs, rows["predicted_cov"][1:])
        )
        regressions = jax.lax.map(regress, fields, batch_size=batch)
        regressions = jax.tree.map(lambda field: field[: len(means) - 1], regressions)
        fields = means[:-1], rows["predicted_mean"][1:], regressions
        _, earlier = jax.lax.scan(back, (means[-1], covs[-1]), fields, reverse=True)
        means, covs = means.at[:-1].set(earlier[0]), covs.at[:-1].set(earlier[1])
    return {"smoothed_mean": means, "smoothed_cov": covs}
