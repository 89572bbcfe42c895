"""Doses and stated breaks in the order of their times, which may depend on the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lleest.numerics.loops import for_each, frozen
from lleest.numerics.ordering import leading_count, stable_order
from lleest.statement.doses import earlier_doses, is_dose
from lleest.statement.series import Series, typical_gaps_in
from lleest.statement.system import Inputs, Scalar, System, Timetable


class Span(NamedTuple):
    """The events of one gap: those from `first` to before `last`."""

    first: Int[Array, ""]
    last: Int[Array, ""]
    origin: Scalar  # the gap's start on the timetable's clock
    sound: Bool[Array, ""]  # the dose at the row that ends the gap is, and so are the breaks


class _Dose(NamedTuple):
    """A row's dose as the body gets it. An infusion has no `bolus`."""

    compartment: Int[Array, ""]
    lag: Scalar
    bolus: Scalar
    rate: Scalar
    duration: Scalar
    sound: Bool[Array, ""]


class Regimen(NamedTuple):
    """A dose repeated for ever, if `given`. With no interval it is a constant rate."""

    given: Bool[Array, ""]
    dose: _Dose
    interval: Scalar
    typical_gaps: Scalar | None

    def timetable(self, system: System) -> Timetable:
        """One interval, from the time of a dose."""
        dose, period = self.dose, jnp.where(self.interval > 0, self.interval, 1)
        arrival = dose.lag - _whole(dose.lag / period) * period
        running = _whole(dose.duration / period)
        end = arrival + dose.duration - running * period
        wraps, periodic = end > period, self.interval > 0
        times = jnp.where(wraps, jnp.stack([end - period, arrival]), jnp.stack([arrival, end]))
        counts = running + jnp.where(wraps, jnp.array([1.0, 0, 1]), jnp.array([0, 1.0, 0]))
        target = jnp.arange(len(system.dosed)) == dose.compartment
        boluses = jnp.where(jnp.array([[1], [0]]) * target > 0, dose.bolus, 0)
        inflows = jnp.where(target, jnp.where(periodic, counts, 1)[:, None] * dose.rate, 0)
        return Timetable(jnp.where(periodic, times, 0), boluses, inflows, _moves(system, True))


def _whole(ratio: Array) -> Array:
    return jnp.floor(frozen(ratio))


def _moves(system: System, infused: bool) -> Bool[Array, ""]:
    """Whether the times may depend on parameters."""
    return jnp.asarray(
        any(not name.startswith("switches") for name in system.timing_parts(infused))
    )


def given_doses(system: System, series: Series) -> _Dose:
    """One for each row. Bioavailability scales the duration if the rate is stated."""
    assert series.doses is not None

    def row(fields: tuple[dict[str, Scalar], Inputs]) -> _Dose:
        stated, u = fields
        compartment = jnp.maximum(stated["CMT"] - 1, 0).astype(jnp.int32)
        lag, share = system.lag(u)[compartment], system.bioavailability(u)[compartment]
        amount, by_rate, by_time = share * stated["AMT"], stated["RATE"] > 0, stated["DUR"] > 0
        duration = jnp.where(by_rate, amount / jnp.where(by_rate, stated["RATE"], 1), stated["DUR"])
        rate = jnp.where(by_time, amount / jnp.where(by_time, stated["DUR"], 1), stated["RATE"])
        rate *= jnp.where(stated["AMT"] > 0, 1, share)
        listed = earlier_doses(stated)
        sound = (lag >= 0) & (share >= 0) & jnp.isfinite(lag + share)
        sound &= (listed == 0) | (lag + duration <= (listed + 1) * stated["II"])
        bolus = jnp.where(by_rate | by_time, 0, amount)
        return _Dose(compartment, lag, bolus, rate, duration, sound | ~is_dose(stated["EVID"]))

    return for_each(row, (series.doses.columns, series.inputs))


def regimens_of(system: System, series: Series) -> Regimen:
    """One for each row."""
    assert series.doses is not None
    interval, typical = series.doses["II"], series.typical_gap
    multiples = None if typical is None else typical_gaps_in(*frozen((interval, typical)))
    return Regimen(series.doses["SS"] > 0, given_doses(system, series), interval, multiples)


class _Events(NamedTuple):
    """An event at the time of a row comes before it only if it stems from an earlier row."""

    time: Float[Array, " E"]  # infinite for one that never happens
    row: Int[Array, " E"]
    compartment: Int[Array, " E"]
    bolus: Float[Array, " E"]
    rate: Float[Array, " E"]  # the change in it
    infusions: Int[Array, " E"]  # and in their number


def timetable_of(
    system: System, series: Series, origins: Float[Array, " M"]
) -> tuple[Timetable, Span]:
    """The timetable, and each gap's `Span`. The gaps start at `origins`."""
    rows, lists = jnp.arange(len(origins), dtype=jnp.int32), []
    sound = jnp.ones(len(rows), bool)
    if series.doses is not None:
        doses = given_doses(system, series)
        lists, sound = [_dose_events(series, doses)], doses.sound
    if "breaks" in system.parts:
        times = system.breaks({name: column[0] for name, column in series.inputs.items()})
        zeros, none = jnp.zeros_like(times), jnp.zeros(len(times), jnp.int32)
        lists.append(_Events(times, none + len(rows), none, zeros, zeros, none))
        sound &= ~jnp.isnan(times).any()
    events = jax.tree.map(lambda *fields: jnp.concatenate(fields), *lists)
    order = stable_order(events.time)
    compartments = np.arange(len(system.dosed))

    def listed(running: tuple[Array, Array], place: Array) -> tuple[tuple[Array, Array], tuple]:
        event = jax.tree.map(lambda field: field[place], events)
        target = compartments == event.compartment
        count = running[0] + target * event.infusions
        inflow = jnp.where(count > 0, running[1] + jnp.where(target, event.rate, 0), 0)
        return (count, inflow), (event.time, event.row, jnp.where(target, event.bolus, 0), inflow)

    idle = jnp.zeros(len(compartments), jnp.int32), jnp.zeros(len(compartments))
    times, sources, boluses, inflows = jax.lax.scan(listed, idle, order)[1]

    def count_before(key: tuple[Scalar, Array]) -> Array:
        return leading_count(
            lambda i: (times[i] < key[0]) | ((times[i] == key[0]) & (sources[i] < key[1])),
            len(times),
        )

    counts = for_each(count_before, (jnp.append(origins[0], series.times), jnp.append(0, rows)))
    infused = series.has_infusions
    inflows = jnp.concatenate([idle[1][None], inflows])
    timetable = Timetable(times, boluses, inflows if infused else None, _moves(system, infused))
    return timetable, Span(counts[:-1], counts[1:], origins, sound)


def _dose_events(series: Series, doses: _Dose) -> _Events:
    """Each dose's arrival, followed by its end if any is an infusion."""
    stated = series.doses
    assert stated is not None

    def events(fields: tuple[Scalar, Array, Scalar]) -> _Events:
        time, row, cut = fields
        dose, since = jax.tree.map(lambda field: field[row], (doses, series.times))
        interval, infused = stated["II"][row], dose.duration > 0
        period = jnp.where(interval > 0, interval, 1)
        # Counted as the regimen counts them, so that no dose is in both or in neither.
        awaited = jnp.round((since - time) / period) <= _whole(dose.lag / period)
        start, end = time + dose.lag, time + dose.lag + dose.duration
        happens = jnp.where(infused, end > since, awaited) & (start <= cut)
        start, end = jnp.where(start < since, since, start), jnp.where(end > cut, cut, end)
        times = [jnp.where(happens, start, jnp.inf), jnp.where(happens & infused, end, jnp.inf)]
        rate, count = jnp.where(infused, dose.rate, 0), infused.astype(jnp.int32)
        pairs = (
            times,
            [row] * 2,
            [dose.compartment] * 2,
            [dose.bolus, 0 * rate],
            [rate, -rate],
            [count, -count],
        )
        return _Events(*(jnp.stack(pair[: 1 + stated.has_infusions]) for pair in pairs))

    return jax.tree.map(jnp.ravel, for_each(events, (stated.times, stated.rows, stated.cuts)))
