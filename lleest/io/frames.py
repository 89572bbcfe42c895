"""`Data` from the columns of a DataFrame."""

import dataclasses
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lleest.io import cells, dates
from lleest.io.equations import stated_source
from lleest.io.expressions import suggestion
from lleest.statement.checks import one_of
from lleest.statement.data import Calendar, Data
from lleest.statement.model import Model, check_model, stated_outputs


@dataclasses.dataclass
class Reading:
    """How to read a table. `lleest.read_data` describes the options."""

    time: str | None = None
    values: Any = None
    inputs: Any = None
    by: str | None = None
    hold: str | None = None
    time_unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    origin: Any = None
    decimal: str | None = None
    missing: Any = ()
    repeated: str = "error"
    fill_inputs: str | None = None

    @classmethod
    def of(cls, model: Model | None, options: dict[str, Any]) -> "Reading":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in options:
            if name not in known:
                raise ValueError(f"unknown option {name!r}{suggestion(name, known)}")
        defaults: dict[str, Any] = {}
        if model is not None:
            check_model(model)
            source = stated_source(model)
            defaults = {"values": stated_outputs(model), "inputs": model.inputs}
            defaults |= (source and source.reading) or {}
        reading = cls(**defaults | {k: v for k, v in options.items() if v is not None})
        reading.inputs, reading.missing = _listed(reading.inputs or ()), _listed(reading.missing)
        reading.values = None if reading.values is None else _listed(reading.values)
        one_of("repeated", reading.repeated, ("error", "mean", "first", "last"))
        one_of("fill_inputs", reading.fill_inputs or "hold", ("hold", "linear"))
        one_of("decimal", reading.decimal or ".", (".", ","))
        return reading

    @property
    def named_columns(self) -> list[str]:
        names = [self.time, self.by, *(self.values or ()), *self.inputs]
        return [name for name in names if name is not None]


def _listed(names: Any) -> list[str]:
    return (
        [str(name) for name in names]
        if np.iterable(names) and not isinstance(names, str)
        else [str(names)]
    )


def folded(name: Any) -> str:
    """A header without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def _position(name: str, headers: Sequence[str]) -> int:
    exact = [i for i, header in enumerate(headers) if header.strip() == name]
    found = exact or [i for i, header in enumerate(headers) if folded(header) == folded(name)]
    if len(found) > 1:
        raise ValueError(
            f"columns {found[0] + 1} and {found[1] + 1} are both called {name!r}; rename one"
        )
    if not found:
        shown = [header[:40] for header in headers[:20]]
        raise ValueError(f"there is no column {name!r} among {shown}{suggestion(name, headers)}")
    return found[0]


def from_frame(frame: Any, model: Model | None, options: dict[str, Any]) -> Any:
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise ValueError(f"frame: got {type(frame).__name__}, wanted a pandas DataFrame")
    reading, frame = Reading.of(model, options), pd.DataFrame(frame)
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    labelled = dated or any(name is not None for name in frame.index.names)
    return to_data(frame.reset_index(drop=not labelled, allow_duplicates=True), reading)


def to_data(frame: pd.DataFrame, reading: Reading, delimiter: str | None = None) -> Any:
    """`frame` is indexed by the numbers that its rows have in messages."""
    headers = [str(header) for header in frame.columns]
    missing = cells.MISSING | {code.strip().lower() for code in reading.missing}

    def column(i: int, missing: frozenset[str] = missing) -> cells.Column:
        return cells.present(headers[i].strip(), frame.iloc[:, i], missing)

    by = [] if reading.by is None else [_position(reading.by, headers)]
    inputs = [_position(name, headers) for name in reading.inputs]
    values = (
        None if reading.values is None else [_position(name, headers) for name in reading.values]
    )
    time = _time_position(reading, frame, by, [*(values or ()), *inputs])
    if values is None:
        others = (i for i in range(len(headers)) if i not in (time, *by, *inputs))
        values = [i for i in others if headers[i].strip() and not headers[i].startswith("Unnamed:")]
    clock, measured = column(time), [column(i) for i in (*values, *inputs)]
    if not (values or reading.values == []) or clock.cells.empty:
        raise ValueError("wanted a column of times and at least one of values, with a row of data")
    rows = clock.cells.index
    for other in measured:
        other.require(other.cells.index.isin(rows), f"has no time in column {clock.name!r}")
    groups = pd.Series("", rows)
    if by:
        names = column(by[0], frozenset([""])).cells
        clock.require(rows.isin(names.index), f"has no series name in column {reading.by!r}")
        groups = names.loc[rows].map(
            lambda x: str(int(x) if isinstance(x, float) and x % 1 == 0 else x)
        )

    numeric = reading.date_format in ("number", "serial")
    numeric |= reading.date_format is None and dates.holds_numbers(clock)
    decimal = reading.decimal or cells.decimal_mark([clock] * numeric + measured, delimiter)
    times, calendar = _times(
        clock, cells.to_numbers(clock, decimal) if numeric else None, groups, reading
    )
    table = pd.DataFrame({j: cells.to_numbers(c, decimal) for j, c in enumerate(measured)}, rows)

    series = []
    for name, part in table.groupby(groups, sort=False):
        ordered, part = _in_order(clock, times.loc[part.index], part, reading, calendar is not None)
        columns = enumerate(zip(reading.inputs, measured[len(values) :], strict=True), len(values))
        held = {key: _filled(c.name, ordered, part[j], reading) for j, (key, c) in columns}
        observed = part.iloc[:, : len(values)] if values else np.full(len(ordered), np.nan)
        label = name if by else None
        series.append(
            Data(ordered, observed, held, reading.hold or "zero", name=label, calendar=calendar)
        )
    return series if by else series[0]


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
        return _position(reading.time, headers)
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


def _in_order(
    clock: cells.Column, times: pd.Series, table: pd.DataFrame, reading: Reading, dated: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    again = times.duplicated()
    if again.any() and reading.repeated == "error":
        earlier = times.index[times == times[again].iloc[0]][0]
        hint = ", timezone if the clocks changed" * (dated and reading.timezone is None)
        hint += ", by if the rows are of several series" * (reading.by is None)
        problem = (
            f'repeats the time of row {earlier}; set repeated to "mean", "first" or "last"{hint}'
        )
        cells.Column(clock.name, clock.cells.loc[times.index]).refuse(again, problem)
    if again.any():
        table = (
            table.groupby(times).agg(reading.repeated).set_axis(times[~again].sort_values().index)
        )
    ordered = times[~again].sort_values()
    return ordered.to_numpy(), table.loc[ordered.index]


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
