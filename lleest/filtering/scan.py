"""One pass of the filter over one series."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lleest.filtering.crossing import cross
from lleest.filtering.passes import Innovations, Pass, Record, Smoother, first_failure
from lleest.filtering.update import Update, update
from lleest.filtering.vague import noting_lost_digits, with_vague_start
from lleest.methods.base import Method, Moments, Pilot
from lleest.methods.gaps import Gap, laid_out
from lleest.methods.initial import initial_moments
from lleest.methods.measurement import Measurement
from lleest.methods.pieces import has_pieces
from lleest.numerics.loops import for_each, frozen, gated, scan
from lleest.numerics.matrices import all_finite
from lleest.statement.series import Series
from lleest.statement.status import Cause, first_cause
from lleest.statement.system import Inputs, Scalar, System


class _Row(NamedTuple):
    gap: Gap
    time: Scalar
    inputs: Inputs
    values: Float[Array, " r"]
    scored: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Filter:
    system: System
    method: Method
    records: bool

    def run(self, rows: _Row, start: Moments, pilot: Pilot | None) -> Pass:
        """Several means that share one covariance give a `Pass` with a second axis over them."""

        def step(carry: tuple[Moments, Any], row: _Row) -> tuple[Any, Pass]:
            moments, piloted = carry
            moments, guided, found = self._step(
                row, moments, pilot and Pilot(pilot.system, *piloted)
            )
            return (moments, guided and guided[1:]), found

        def step_each(carry: tuple[Moments, Any], row: _Row) -> tuple[Any, Pass]:
            (means, cov), piloted = carry
            carried, found = for_each(lambda mean: step((Moments(mean, cov), piloted), row), means)
            shared, piloted = jax.tree.map(lambda field: field[0], carried)
            return (Moments(carried[0].mean, shared.cov), piloted), found

        return scan(step if start.mean.ndim == 1 else step_each, (start, pilot and pilot[1:]), rows)

    def _step(
        self, row: _Row, moments: Moments, pilot: Pilot | None
    ) -> tuple[Moments, Pilot | None, Pass]:
        prediction = cross(self.method, self.system, row.gap, moments, pilot)
        predicted, pilot = prediction.moments, prediction.pilot
        measurement, result = self._observe(self.system, predicted, row)
        if pilot is not None:
            guided = self._observe(pilot.system, pilot.moments, row)[1].moments
            pilot = frozen(pilot._replace(moments=guided))
        cause = first_cause(
            (prediction.cause > 0, prediction.cause),
            (~all_finite(predicted), Cause.PREDICTION_FAILED),
            (True, result.cause),
        )
        record = None
        if self.records:
            observations = Moments(measurement.expected, measurement.covariance(predicted.cov))
            counts = (jnp.asarray(x, int) for x in (prediction.accepted, prediction.failed))
            record = Record(predicted, result.moments, observations, *counts)  # type: ignore[arg-type]
        return result.moments, pilot, Pass(result.errors, result.variances, cause, record)

    def _observe(self, system: System, predicted: Moments, row: _Row) -> tuple[Measurement, Update]:
        # observe may be undefined on a row that is never looked at.
        system, seen = gated(~jnp.all(jnp.isnan(row.values)), (system, predicted))
        measurement = self.method.measure(system, row.time, row.inputs, seen)
        robust = system.student_t is not None
        return measurement, update(predicted, measurement, row.values, row.scored, robust)


def run_filter(
    system: System,
    series: Series,
    method: Method,
    record: bool = False,
    guide: System | None = None,
    smoother: Smoother | None = None,
) -> tuple[Innovations, Any]:
    """The innovations and, with `record`, a `Record` of every row, which a `smoother` adds to.

    An adaptive method chooses its steps on the `guide`: by default the system itself.
    """
    guide = frozen((guide or system).with_params(series.own_params))
    system, gaps = laid_out(system, series)
    values = series.values
    if system.conditioned:  # the first values are already in the initial state
        values = jnp.where((gaps.row > series.first_values())[:, None], values, jnp.nan)
    rows = _Row(gaps, series.clock, series.inputs, values, jnp.asarray(series.scored_rows(system)))
    start, initial_cause = initial_moments(system, series)
    watched = system.states > 1 and series.may_be_vague
    share = series.prior_share if watched and system.affine and system.student_t is None else 1
    pilot = _first_pilot(guide, series, share) if method.adaptive else None
    even = series.even and not has_pieces(system, gaps)
    passing = _Filter(system, _for_gaps(method, system, gaps) if even else method, record)

    run = partial(passing.run, rows, pilot=pilot)
    if share < 1:
        result = with_vague_start(run, start, share, smoother, values)
    else:
        result = _smoothed(run(start), smoother)
        result = noting_lost_digits(result, values) if watched else result
    scored = rows.scored[:, None] & ~jnp.isnan(values)
    errors, variances = jnp.where(scored, result.errors, 0), jnp.where(scored, result.variances, 1)
    status = first_failure(series, initial_cause, result.causes)
    return Innovations(errors, variances, scored, status), result.record


def _first_pilot(guide: System, series: Series, share: float) -> Pilot:
    mean, cov = initial_moments(guide, series)[0]
    return frozen(Pilot(guide, Moments(mean, cov * share), series.gaps.max()))


def _for_gaps(method: Method, system: System, gaps: Gap) -> Method:
    length = gaps.length.sum() / jnp.maximum(gaps.active.sum(), 1)
    return method.for_equal_gaps(system, jax.tree.map(lambda x: x[1], gaps)._replace(length=length))


def _smoothed(result: Pass, smoother: Smoother | None) -> Pass:
    if smoother is None or result.record is None:
        return result
    return result._replace(record=result.record._replace(smoothed=smoother(result.record)))
