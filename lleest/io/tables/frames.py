"""`Data` from the columns of a DataFrame."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lleest.io.tables import cells, censoring, clock, dosing_table, repeats, shapes
from lleest.io.tables.account import Account
from lleest.io.tables.choosing import Chosen, chosen_from
from lleest.io.tables.dosing_table import RECORD_COLUMNS, Records
from lleest.io.tables.naming import folded, places_of
from lleest.io.tables.reading import Reading
from lleest.io.tables.sources import from_library
from lleest.statement.calendar import Calendar
from lleest.statement.data import Data
from lleest.statement.model import Model


def from_frame(frame: Any, model: Model | None, options: dict[str, Any]) -> Any:
    return to_data(from_library(frame), Reading.of(model, options)).data


def to_data(frame: pd.DataFrame, reading: Reading, delimiter: str | None = None) -> Account:
    """`frame` is indexed by the numbers that its rows have in messages."""
    is_dosing = dosing_table.is_dosing_table(_places(frame), reading.dosing)
    frame, reading = shapes.from_wide(dosing_table.without_comments(frame, is_dosing), reading)
    stated = [str(header) for header in frame.columns]
    frame, reading = shapes.from_long(frame, reading)
    places = _places(frame)
    reading = reading.for_dosing_table(frame, places) if is_dosing else reading
    wanted = RECORD_COLUMNS if reading.dosing.states else ("EVID", "AMT", "MDV") * is_dosing
    chosen = chosen_from(frame, reading, [x for x in wanted if x in places])
    table = _parsed(chosen, reading, delimiter)
    if is_dosing:
        values = dosing_table.without_placeholders(table.values, table.records, reading.dosing)
        amounts = {name: 0 for name in reading.inputs if name.upper() in ("AMT", "RATE")}
        table = table._replace(values=values, inputs=table.inputs.fillna(amounts))
    own = [name for name, column in chosen.inputs.items() if places_of(column.name, stated)]
    series = []
    for name, times in table.times.groupby(chosen.groups, sort=False):
        part, times = (
            (table, times) if is_dosing or not reading.long else _merged(table, times, own)
        )
        series.append(
            _series(part, times, None if reading.by is None else name, reading, is_dosing)
        )
    columns = {
        "time": [column.name for column in chosen.times],
        "values": [column.name for column in chosen.values],
        "inputs": list(chosen.inputs),
        "doses": list(chosen.records) if reading.dosing.states else [],
        "series": [] if reading.by is None else [str(reading.by)],
    }
    return Account(series[0] if reading.by is None else series, columns)


def _places(frame: pd.DataFrame) -> dict[str, int]:
    return {folded(header).upper(): i for i, header in enumerate(frame.columns)}


class _Table(NamedTuple):
    """The chosen columns as numbers, with a row for each that has a time."""

    cells: Chosen
    times: pd.Series
    calendar: Calendar | None
    values: pd.DataFrame
    sides: pd.DataFrame
    inputs: pd.DataFrame
    records: Records


def _parsed(chosen: Chosen, reading: Reading, delimiter: str | None) -> _Table:
    records = dosing_table.with_numbered_compartments(chosen.records, reading.dosing)
    marked = [censoring.without_marks(column) for column in chosen.values]
    observed = {j: cells.without_symbols(column) for j, (column, _) in enumerate(marked)}
    measured = {name: cells.without_symbols(column) for name, column in chosen.inputs.items()}
    numeric = chosen.times if clock.holds_numbers(chosen.times, reading.date_format) else []
    columns = [*numeric, *observed.values(), *measured.values(), *records.values()]
    decimal = reading.decimal or cells.decimal_mark(columns, delimiter)
    codes = cells.codes_in(reading.missing)

    def numbers_in(column: cells.Column) -> pd.Series:
        found = cells.to_numbers(column, decimal)
        return found.mask(found.isin(codes)) if codes else found

    def numbers(named: dict[Any, cells.Column]) -> pd.DataFrame:
        return pd.DataFrame({name: numbers_in(x) for name, x in named.items()}, chosen.groups.index)

    times, calendar = clock.times_in(chosen.times, chosen.groups, reading, numbers_in)
    values = numbers(observed)
    sides = {
        j: censoring.sides_of(values[j], marked[j][1], chosen.flags[j], numbers_in) for j in values
    }
    parts = values, pd.DataFrame(sides, values.index), numbers(measured)
    return _Table(chosen, times, calendar, *parts, Records(numbers(records), chosen.records))


def _merged(table: _Table, times: pd.Series, own: list[str]) -> tuple[_Table, pd.Series]:
    """One series of a long table. `own` are the inputs that have columns of their own."""
    values, sides, inputs = (x.loc[times.index] for x in (table.values, table.sides, table.inputs))
    spread = pd.concat([values, inputs.drop(columns=own)], axis=1)
    rows = shapes.merged_by_time(times, spread, inputs[own])
    parts = {"values": values, "sides": sides.where(values.notna()), "inputs": inputs}
    merged = {name: part.groupby(rows, sort=False).first() for name, part in parts.items()}
    return table._replace(**merged), times.loc[rows.unique()]


def _series(
    table: _Table, times: pd.Series, name: str | None, reading: Reading, is_dosing: bool
) -> Data:
    stated, repeated, doses = table.cells.clock, reading.repeated, None
    if is_dosing and repeated == "keep":
        times, shifts = dosing_table.in_order(stated, times, table.records)
        if reading.dosing.states:
            doses = dosing_table.dose_columns(
                table.records, shifts.loc[times.index], reading.dosing
            )
    values, inputs = table.values.loc[times.index], table.inputs.loc[times.index]
    if repeated is None and repeats.have_own_error_bars(times, inputs, reading.error_bars):
        repeated = "keep"
    sides = table.sides.loc[times.index].where(values.notna(), 0)
    if repeated in ("first", "last", "mean"):
        merged = times.index[times.duplicated(keep=False) & sides.any(axis=1)]
        problem = 'is the time of a censored value and of another; set repeated to "keep"'
        stated.require(~stated.cells.index.isin(merged), problem)
    hint = ", timezone if the clocks changed" * (
        table.calendar is not None and not reading.timezone
    )
    hint += ", by if the rows are of several series" * (reading.by is None)
    times, values, inputs = repeats.in_order(
        stated, times, values, inputs, repeated or "error", hint
    )
    ordered = times.to_numpy()
    return Data(
        ordered,
        values if table.cells.values else np.full(len(ordered), np.nan),
        {
            key: _filled(c.name, ordered, inputs[key], reading)
            for key, c in table.cells.inputs.items()
        },
        reading.hold or "zero",
        name=name,
        calendar=table.calendar,
        doses=doses,
        censored=sides.loc[times.index] if sides.to_numpy().any() else None,
        time_name=table.cells.time_name,
    )


def _filled(name: str, times: np.ndarray, column: pd.Series, reading: Reading) -> np.ndarray:
    filled = column
    if reading.fill_inputs == "hold":
        filled = column.ffill()
    elif reading.fill_inputs == "linear" and column.notna().any():
        known = column.notna().to_numpy()
        filled = pd.Series(
            np.interp(times, times[known], column[known], np.nan, np.nan), column.index
        )
    if filled.isna().any():
        remedy = 'set fill_inputs to "hold" or "linear"'
        if reading.fill_inputs:
            remedy = "fill_inputs cannot reach past the input's first or last value"
        raise ValueError(
            f"row {filled.isna().idxmax()}, column {name!r}: an input has a gap; {remedy}"
        )
    return filled.to_numpy()
