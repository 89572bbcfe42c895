"""One pass of the filter over one series."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from lleest.filtering.robust import log_density
from lleest.filtering.update import Update, update
from lleest.filtering.vague import Pass, noting_lost_digits, with_vague_start
from lleest.methods.base import Method, Moments, Pilot, gaps_of
from lleest.methods.initial import initial_moments
from lleest.methods.measurement import Measurement
from lleest.numerics.derivatives import Mode, frozen, gated
from lleest.numerics.loops import scan
from lleest.numerics.unrolled import all_finite, as_floats, dense
from lleest.statement.series import Series
from lleest.statement.status import Cause, Status
from lleest.statement.system import Inputs, Scalar, System

Rows = dict[str, Array]


class Innovations(NamedTuple):
    """Prediction errors made uncorrelated across channels: 0, with variance 1, where unscored."""

    errors: Float[Array, "M r"]
    variances: Float[Array, "M r"]
    scored: Bool[Array, "M r"]
    status: Status

    def loglik(self, student_t: float | None) -> Scalar:
        total = jnp.where(self.scored, log_density(self.errors, self.variances, student_t), 0).sum()
        # A product, so that the derivatives of a failure are NaN too.
        return total * jnp.where(self.status.ok, 1, jnp.nan)

    def standardized(self) -> Float[Array, "M r"]:
        return jnp.where(self.scored, self.errors * jax.lax.rsqrt(self.variances), jnp.nan)


def planned_steps(system: System, series: Series, method: Method) -> Int[Array, " M"]:
    steps = method.schedule(system, jax.lax.stop_gradient(series.gaps), series.typical_gap)
    return jnp.where(series.gaps > 0, steps, 0)


def run_filter(
    system: System,
    series: Series,
    method: Method,
    record: bool = False,
    anchor: PyTree = None,
    smoother: Callable[[Rows], Rows] | None = None,
) -> tuple[Innovations, Rows]:
    """The innovations and, with `record`, the moments of every row.

    An adaptive method chooses its steps at the parameters `anchor`: by default the system's own.
    A `smoother` adds to what is recorded.
    """
    system = system.for_series(series.own)
    gaps, steps = gaps_of(series), planned_steps(system, series, method)
    scored = jnp.arange(len(series.times)) >= system.burn_in
    if series.even:
        length = gaps.length.sum() / gaps.active.sum()
        typical = jax.tree.map(lambda field: field[1], gaps)._replace(length=length)
        method = method.for_equal_gaps(system, typical)
    params = system.params if anchor is None else anchor
    guide = frozen(dataclasses.replace(system, params=params).for_series(series.own)).for_mode(
        Mode.COMPACT if system.reverse else system.mode
    )

    def row(carry: tuple[Moments, Any], fields: Any) -> tuple[Any, Any]:
        moments, piloted = carry
        gap, count, observation = fields
        pilot = None if piloted is None else Pilot(guide, *piloted)
        prediction = method.advance(system, gap, count, moments, pilot)
        predicted = prediction.moments
        measurement, result = _observe(method, system, predicted, *observation)
        cause = jnp.where(all_finite(predicted), result.cause, Cause.PREDICTION_FAILED)
        cause = jnp.where(prediction.cause > 0, prediction.cause, cause)
        if prediction.pilot is not None:
            _, guided, step_size = prediction.pilot
            piloted = frozen((_observe(method, guide, guided, *observation)[1].moments, step_size))
        recorded = {}
        if record:
            recorded = {
                "predicted_mean": dense(predicted.mean),
                "predicted_cov": dense(predicted.cov),
                "filtered_mean": dense(result.moments.mean),
                "filtered_cov": dense(result.moments.cov),
                "predicted_observations": dense(measurement.expected),
                "innovation_cov": measurement.covariance(predicted.cov),
                "accepted_steps": jnp.asarray(prediction.accepted, int),
                "failed_steps": jnp.asarray(prediction.failed, int),
            }
        outputs = result.errors, result.variances, cause, recorded
        return as_floats((result.moments, piloted)), outputs

    first = series.times[0], {name: column[0] for name, column in series.inputs.items()}
    start, first_cause = initial_moments(system, *first)
    may_be_vague = system.states > 1 and series.prior_share is not None
    splits = may_be_vague and system.affine and system.student_t is None
    share, seen = (splits and series.prior_share) or 1, ~jnp.isnan(series.values)
    piloted = None
    if method.adaptive:
        mean, cov = initial_moments(guide, *first)[0]
        piloted = frozen((Moments(mean, cov * share), gaps.length.max()))

    def run(start: Moments) -> Pass:
        rows = gaps, steps, (series.times, series.inputs, series.values, scored)
        result = Pass(*scan(row, (start, piloted), rows, system.reverse))
        if smoother is not None:
            result.recorded.update(smoother(result.recorded))
        return noting_lost_digits(result, seen) if may_be_vague else result

    result = run(start) if share == 1 else with_vague_start(run, system, start, share)
    counted = scored[:, None] & seen
    errors, variances = (
        jnp.where(counted, result.errors, 0),
        jnp.where(counted, result.variances, 1),
    )
    status = first_failure(series, first_cause, result.causes)
    return Innovations(errors, variances, counted, status), result.recorded


def _observe(
    method: Method,
    system: System,
    predicted: Moments,
    t: Scalar,
    u: Inputs,
    values: Array,
    scored: Array,
) -> tuple[Measurement, Update]:
    seen = predicted
    if system.reverse:  # observe may be undefined on a row that is never looked at
        system, seen = gated(~jnp.all(jnp.isnan(values)), (system, seen))
    measurement = method.measure(system, t, u, seen)
    return measurement, update(predicted, measurement, values, scored, system.student_t is not None)


def first_failure(series: Series, initial: Int[Array, ""], causes: Int[Array, " M"]) -> Status:
    causes = causes.at[0].set(jnp.where(initial > 0, initial, causes[0]))
    # Traced data escape the checks in `Data`.
    sound = (series.gaps > 0).at[0].set(True) & ~jnp.isinf(series.values).any(1)
    for column in series.inputs.values():
        sound &= jnp.isfinite(column)
    causes = jnp.where(series.present, jnp.where(sound, causes, Cause.BAD_DATA), 0)
    row = jnp.argmax(causes > 0)
    failed = causes[row] > 0
    time = jnp.where(failed, jax.lax.stop_gradient(series.times[row]), jnp.nan)
    return Status(causes[row], jnp.where(failed, row, -1), time, jnp.asarray(-1))
