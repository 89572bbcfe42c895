"""`Data` from the columns of a DataFrame."""

import dataclasses
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lleest.io import cells, dates, dosing_table, repeats
from lleest.io.dosing_table import RECORD_COLUMNS, Dosing
from lleest.io.equations import error_bars, stated_source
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
    repeated: str | None = None
    fill_inputs: str | None = None
    _dosing: Dosing = Dosing()  # noqa: RUF009
    _error_bars: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Model | None, options: dict[str, Any]) -> "Reading":
        known = [field.name for field in dataclasses.fields(cls) if field.name[0] != "_"]
        for name in options:
            if name not in known:
                raise ValueError(f"unknown option {name!r}{suggestion(name, known)}")
        defaults: dict[str, Any] = {}
        if model is not None:
            check_model(model)
            source = stated_source(model)
            defaults = {"values": stated_outputs(model), "inputs": model.inputs}
            defaults |= (source and source.reading) or {}
            dosed = tuple(
                model.states[i] if model.states and i < len(model.states) else i
                for i in model.doses
            )
            defaults["_dosing"] = Dosing(dosed, tuple(name.upper() for name in model.inputs))
            defaults["_error_bars"] = frozenset(error_bars(model))
        reading = cls(**defaults | {k: v for k, v in options.items() if v is not None})
        reading.inputs, reading.missing = _listed(reading.inputs or ()), _listed(reading.missing)
        reading.values = None if reading.values is None else _listed(reading.values)
        one_of("repeated", reading.repeated or "error", repeats.CHOICES)
        if reading._dosing.states and reading.repeated not in (None, "keep"):
            raise ValueError(
                f"repeated: got {reading.repeated!r}, but a dosing table keeps every row"
            )
        one_of("fill_inputs", reading.fill_inputs or "hold", ("hold", "linear"))
        one_of("decimal", reading.decimal or ".", (".", ","))
        return reading

    def for_dosing_table(self, frame: pd.DataFrame, places: dict[str, int]) -> "Reading":
        """With NONMEM's TIME, ID and DV for what is not stated. `places` is by name in capitals."""
        if self._dosing.states and self.values != [] and "AMT" not in places:
            raise ValueError("the model takes doses, but there is no column 'AMT'")
        reading = dataclasses.replace(self, repeated=self.repeated or "keep")
        if self.time is None and "TIME" in places:
            reading.time = "TIME"
        if self.by is None and "ID" in places and reading.repeated == "keep":
            reading.by = "ID" if frame.iloc[:, places["ID"]].nunique() > 1 else None
        if "DV" in places and self._dosing.states and self.values != []:
            unnamed = self.values is None or (
                len(self.values) == 1 and folded(self.values[0]).upper() not in places
            )
            reading.values = ["DV"] if unnamed else self.values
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
    places = {folded(header).upper(): i for i, header in enumerate(headers)}
    is_dosing = dosing_table.is_dosing_table(places, reading._dosing)
    if headers:
        frame = frame[~dosing_table.commented(frame.iloc[:, 0], headers[0], is_dosing)]
    reading = reading.for_dosing_table(frame, places) if is_dosing else reading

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
    wanted = RECORD_COLUMNS if reading._dosing.states else ("EVID", "AMT", "MDV") * is_dosing
    stated = {name: column(_position(name, headers)) for name in wanted if name in places}
    for other in stated.values():
        other.require(other.cells.index.isin(rows), f"has no time in column {clock.name!r}")
    numbered = stated | {
        name: dosing_table.with_numbered_compartments(stated[name], reading._dosing)
        for name in {"CMT"} & stated.keys()
    }
    decimal = reading.decimal or cells.decimal_mark(
        [clock] * numeric + measured + list(numbered.values()), delimiter
    )
    times, calendar = _times(
        clock, cells.to_numbers(clock, decimal) if numeric else None, groups, reading
    )
    table = pd.DataFrame({j: cells.to_numbers(c, decimal) for j, c in enumerate(measured)}, rows)
    records = pd.DataFrame(
        {name: cells.to_numbers(c, decimal) for name, c in numbered.items()}, rows
    )
    input_columns = dict(enumerate(reading.inputs, len(values)))
    if is_dosing:
        seen = dosing_table.without_placeholders(
            table.iloc[:, : len(values)], records, stated, reading._dosing
        )
        amounts = {j: 0 for j, name in input_columns.items() if name.upper() in ("AMT", "RATE")}
        table = pd.concat([seen, table[list(input_columns)]], axis=1).fillna(amounts)
    hint = ", timezone if the clocks changed" * (calendar is not None and reading.timezone is None)
    hint += ", by if the rows are of several series" * (reading.by is None)

    series = []
    for name, part in table.groupby(groups, sort=False):
        own, repeated, doses = times.loc[part.index], reading.repeated, None
        if is_dosing and repeated == "keep":
            own, shifts = dosing_table.in_order(clock, own, records.loc[part.index], rows)
        if reading._dosing.states:
            doses = dosing_table.dose_columns(
                records.loc[own.index], shifts, stated, reading._dosing
            )
        if repeated is None:
            named = part[list(input_columns)].rename(columns=input_columns)
            repeated = (
                "keep"
                if repeats.have_own_error_bars(own, named, set(reading._error_bars))
                else "error"
            )
        own, part = repeats.in_order(clock, own, part, input_columns, repeated, hint)
        ordered = own.to_numpy()
        held = {
            key: _filled(measured[j].name, ordered, part[j], reading)
            for j, key in input_columns.items()
        }
        observed = part.iloc[:, : len(values)] if values else np.full(len(ordered), np.nan)
        about: dict[str, Any] = {"name": name if by else None, "calendar": calendar, "doses": doses}
        series.append(Data(ordered, observed, held, reading.hold or "zero", **about))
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
