"""`Data` from the columns of a DataFrame."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lleest.io import cells, censoring, dates, dosing_table, repeats
from lleest.io.dosing_table import RECORD_COLUMNS, Records
from lleest.io.reading import Reading, folded, position
from lleest.statement.data import Calendar, Data
from lleest.statement.model import Model


def from_frame(frame: Any, model: Model | None, options: dict[str, Any]) -> Any:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise ValueError(f"frame: got {type(frame).__name__}, wanted a pandas DataFrame")
    reading, frame = Reading.of(model, options), pd.DataFrame(frame)
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    labelled = dated or any(name is not None for name in frame.index.names)
    return to_data(frame.reset_index(drop=not labelled, allow_duplicates=True), reading)


def to_data(frame: pd.DataFrame, reading: Reading, delimiter: str | None = None) -> Any:
    """`frame` is indexed by the numbers that its rows have in messages."""
    places = {folded(header).upper(): i for i, header in enumerate(frame.columns)}
    is_dosing = dosing_table.is_dosing_table(places, reading.dosing)
    frame = dosing_table.without_comments(frame, is_dosing)
    reading = reading.for_dosing_table(frame, places) if is_dosing else reading
    wanted = RECORD_COLUMNS if reading.dosing.states else ("EVID", "AMT", "MDV") * is_dosing
    table = _parsed(_chosen(frame, reading, [x for x in wanted if x in places]), reading, delimiter)
    if is_dosing:
        values = dosing_table.without_placeholders(table.values, table.records, reading.dosing)
        amounts = {name: 0 for name in reading.inputs if name.upper() in ("AMT", "RATE")}
        table = table._replace(values=values, inputs=table.inputs.fillna(amounts))
    series = [
        _series(table, times, None if reading.by is None else name, reading, is_dosing)
        for name, times in table.times.groupby(table.cells.groups, sort=False)
    ]
    return series[0] if reading.by is None else series


class _Cells(NamedTuple):
    clock: cells.Column
    groups: pd.Series
    values: list[cells.Column]
    flags: list[cells.Column | None]  # of censoring, for each of the values
    inputs: dict[str, cells.Column]
    records: dict[str, cells.Column]  # NONMEM's


class _Table(NamedTuple):
    """The same as numbers, with a row for each that has a time."""

    cells: _Cells
    times: pd.Series
    calendar: Calendar | None
    values: pd.DataFrame
    sides: pd.DataFrame
    inputs: pd.DataFrame
    records: Records


def _chosen(frame: pd.DataFrame, reading: Reading, record_names: list[str]) -> _Cells:
    headers = [str(header) for header in frame.columns]
    missing = cells.MISSING | {code.strip().lower() for code in reading.missing}

    def column(i: int, missing: frozenset[str] = missing) -> cells.Column:
        return cells.present(headers[i].strip(), frame.iloc[:, i], missing)

    by = [] if reading.by is None else [position(reading.by, headers)]
    inputs = [position(name, headers) for name in reading.inputs]
    values = None if reading.values is None else [position(x, headers) for x in reading.values]
    time = _time_position(reading, frame, by, [*(values or ()), *inputs])
    if values is None:
        stated = (
            reading.censored.values()
            if isinstance(reading.censored, Mapping)
            else [reading.censored]
        )
        taken = time, *by, *inputs, *(position(str(x), headers) for x in stated if x is not None)
        others = (i for i in range(len(headers)) if i not in taken)
        values = [i for i in others if headers[i].strip() and not headers[i].startswith("Unnamed:")]
    clock, observed = column(time), [column(i) for i in values]
    measured = dict(zip(reading.inputs, map(column, inputs), strict=True))
    records = {name: column(position(name, headers)) for name in record_names}
    if not (values or reading.values == []) or clock.cells.empty:
        raise ValueError("wanted a column of times and at least one of values, with a row of data")
    rows = clock.cells.index
    for other in (*observed, *measured.values(), *records.values()):
        other.require(other.cells.index.isin(rows), f"has no time in column {clock.name!r}")
    groups = pd.Series("", rows)
    if by:
        names = column(by[0], frozenset([""])).cells
        clock.require(rows.isin(names.index), f"has no series name in column {reading.by!r}")
        groups = names.loc[rows].map(
            lambda x: str(int(x) if isinstance(x, float) and x % 1 == 0 else x)
        )
    named = reading.censoring_columns([own.name for own in observed])
    flags = [None if name is None else column(position(name, headers)) for name in named]
    return _Cells(clock, groups, observed, flags, measured, records)


def _parsed(chosen: _Cells, reading: Reading, delimiter: str | None) -> _Table:
    clock, records = (
        chosen.clock,
        dosing_table.with_numbered_compartments(chosen.records, reading.dosing),
    )
    numeric = reading.date_format in ("number", "serial")
    numeric |= reading.date_format is None and dates.holds_numbers(clock)
    marked = [censoring.without_marks(column) for column in chosen.values]
    observed = [column for column, _ in marked]
    columns = [*[clock] * numeric, *observed, *chosen.inputs.values(), *records.values()]
    decimal = reading.decimal or cells.decimal_mark(columns, delimiter)

    def numbers(named: dict[Any, cells.Column]) -> pd.DataFrame:
        found = {name: cells.to_numbers(column, decimal) for name, column in named.items()}
        return pd.DataFrame(found, clock.cells.index)

    stamps = cells.to_numbers(clock, decimal) if numeric else None
    times, calendar = _times(clock, stamps, chosen.groups, reading)
    values, inputs = numbers(dict(enumerate(observed))), numbers(chosen.inputs)
    sides = {
        j: censoring.sides_of(values[j], marked[j][1], chosen.flags[j], decimal) for j in values
    }
    return _Table(
        chosen,
        times,
        calendar,
        values,
        pd.DataFrame(sides, values.index),
        inputs,
        Records(numbers(records), chosen.records),
    )


def _series(
    table: _Table, times: pd.Series, name: str | None, reading: Reading, is_dosing: bool
) -> Data:
    clock, repeated, doses = table.cells.clock, reading.repeated, None
    if is_dosing and repeated == "keep":
        times, shifts = dosing_table.in_order(clock, times, table.records)
        if reading.dosing.states:
            doses = dosing_table.dose_columns(
                table.records, shifts.loc[times.index], reading.dosing
            )
    values, inputs = table.values.loc[times.index], table.inputs.loc[times.index]
    if repeated is None and repeats.have_own_error_bars(times, inputs, reading.error_bars):
        repeated = "keep"
    sides = table.sides.loc[times.index].where(values.notna(), 0)
    if (
        repeated in ("first", "last", "mean")
        and (merged := times.duplicated(keep=False) & sides.any(axis=1)).any()
    ):
        problem = 'is the time of a censored value and of another; set repeated to "keep"'
        clock.refuse(clock.cells.index.isin(merged.index[merged]), problem)
    hint = ", timezone if the clocks changed" * (
        table.calendar is not None and not reading.timezone
    )
    hint += ", by if the rows are of several series" * (reading.by is None)
    times, values, inputs = repeats.in_order(
        clock, times, values, inputs, repeated or "error", hint
    )
    ordered = times.to_numpy()
    held = {
        key: _filled(c.name, ordered, inputs[key], reading) for key, c in table.cells.inputs.items()
    }
    observed = values if table.cells.values else np.full(len(ordered), np.nan)
    censored = sides.loc[times.index] if sides.to_numpy().any() else None
    hold = reading.hold or "zero"
    return Data(
        ordered,
        observed,
        held,
        hold,
        name=name,
        calendar=table.calendar,
        doses=doses,
        censored=censored,
    )


def _times(
    clock: cells.Column, numbers: pd.Series | None, groups: pd.Series, reading: Reading
) -> tuple[pd.Series, Calendar | None]:
    if numbers is not None and reading.date_format == "serial":
        clock = dates.from_serial(clock, numbers)
    elif numbers is not None:
        # Day numbers of the years 1970 to 2100 would pass for hours, say, in silence.
        doubtful = reading.date_format is None and reading.time_unit not in (None, "days")
        if doubtful and numbers.between(25_569, 73_051).all():
            clock.refuse(
                [True], 'may be a spreadsheet date; set date_format to "serial" or "number"'
            )
        return numbers, None
    options = dates.DateOptions(*(getattr(reading, name) for name in dates.DateOptions._fields))
    return dates.to_times(clock, groups, options)


def _time_position(
    reading: Reading, frame: pd.DataFrame, by: list[int], measured: Iterable[int]
) -> int:
    headers = [str(header) for header in frame.columns]
    if reading.time is not None:
        return position(reading.time, headers)
    filled = (
        i
        for i, header in enumerate(headers)
        if header.strip() or any(frame.iloc[:50, i].astype(bool))
    )
    first = next((i for i in filled if i not in by), None)
    if first is None or first in measured:
        raise ValueError(
            "the first column does not hold the times; name theirs with the option time"
        )
    unnamed = not headers[first].strip() or headers[first].startswith("Unnamed:")
    if (
        unnamed
        and len(headers) > len({first, *by, *measured})
        and dates.holds_numbers(cells.present("", frame.iloc[:, first], cells.MISSING))
    ):
        raise ValueError(
            "the first column has no name, and may only count rows; set time to a column's name"
        )
    return first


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
