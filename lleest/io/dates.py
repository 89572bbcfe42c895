"""A column of dates or durations, as times. What is ambiguous is an error."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lleest.io.cells import Column
from lleest.statement.checks import one_of
from lleest.statement.data import TIME_UNITS, Calendar

_OFFSET = r"(?<=[0-9 ])(?:Z|UTC|GMT|(?:UTC|GMT)?[-+][0-9]{2}(?::?[0-9]{2})?)$"


def holds_numbers(column: Column) -> bool:
    """Whether a time column holds plain numbers, rather than dates or durations."""
    if column.cells.dtype.kind in "mM":
        return False
    first = column.cells.iloc[0]
    if isinstance(first, datetime.date | datetime.time | datetime.timedelta | pd.Period):
        return False
    compact = r"(19|20)[0-9]{2}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])(\.0)?"
    if all(re.fullmatch(compact, str(cell)) for cell in column.cells):
        return False
    dated = r"(?i).*(?:[0-9][-/:][0-9]|[a-z]{3}.*[0-9]|[0-9].*[a-z]{3}|\.[0-9]{1,2}\.).*"
    return not (isinstance(first, str) and re.fullmatch(dated, first))


def from_serial(column: Column, days: pd.Series) -> Column:
    """The dates that a spreadsheet means by its day numbers."""
    column.require(days.between(61, 120_000), "is not a spreadsheet's day number")
    dates = pd.Timestamp("1899-12-30") + pd.to_timedelta(days, unit="D")
    return Column(column.name, dates.dt.round("ms"))


class DateOptions(NamedTuple):
    time_unit: str | None
    dayfirst: bool | None
    date_format: str | None
    timezone: str | None
    origin: Any


def to_times(
    column: Column, groups: pd.Series, options: DateOptions
) -> tuple[pd.Series, Calendar | None]:
    """Elapsed time since the earliest date, or since `origin`, in `time_unit`."""
    if options.time_unit is None:
        column.refuse(
            [True], f"is a date or a duration; set time_unit to one of {', '.join(TIME_UNITS)}"
        )
    one_of("time_unit", options.time_unit, tuple(TIME_UNITS))
    unit, first = pd.Timedelta(seconds=TIME_UNITS[options.time_unit]), column.cells.iloc[0]
    clock = r"[0-9]+:[0-9]{2}:[0-9]{2}(\.[0-9]+)?"
    if isinstance(first, datetime.timedelta):
        return pd.to_timedelta(column.cells) / unit, None
    if options.date_format is None and re.fullmatch(clock, str(first)):
        text = Column(column.name, column.cells.map(str).astype(object))
        text.require(text.matches(clock), "is not a duration like the first row's")
        elapsed = pd.to_timedelta(text.cells)
        wraps = elapsed.groupby(groups).diff().abs() > pd.Timedelta(hours=20)
        text.require(~wraps, "seems to pass midnight; add the dates to this column")
        return elapsed / unit, None
    dates = _zoned(column, _dates(column, options), groups, options.timezone)
    origin = dates.min() if options.origin is None else pd.Timestamp(options.origin)
    if dates.dt.tz is not None and origin.tz is None:
        origin = origin.tz_localize(dates.dt.tz)
    if dates.dt.tz is None and origin.tz is not None:
        column.refuse([True], "has no time zone, but the origin has one; set timezone")
    return (dates - origin) / unit, Calendar(origin.isoformat(), options.time_unit)


def _dates(column: Column, options: DateOptions) -> pd.Series:
    if column.cells.dtype.kind == "M":
        return column.cells
    if isinstance(column.cells.iloc[0], pd.Period):
        return column.cells.map(lambda period: period.start_time)
    cells = [str(int(c)) if isinstance(c, float) and c % 1 == 0 else str(c) for c in column.cells]
    text = Column(column.name, pd.Series(cells, column.cells.index, object))
    aware = text.matches(r".*[0-9]:[0-9]{2}.*" + _OFFSET)
    text.require(
        aware == aware[0], "and the first row do not both have a time zone; give all one or none"
    )
    layout = options.date_format
    if layout is None:
        text, layout = _in_known_order(text, options.dayfirst)
    dates = pd.to_datetime(text.cells, format=layout, utc=bool(aware[0]), errors="coerce")
    column.require(dates.notna(), "is not a date like the others; correct it, or set date_format")
    return dates


def _in_known_order(text: Column, dayfirst: bool | None) -> tuple[Column, str]:
    """Numeric dates rewritten with the year first, and the format that then reads them."""
    abbreviated = text.matches(r".*:[0-9]{2} ?(?!(?i:am|pm|z|utc|gmt)$)[A-Za-z]{1,5}")
    text.require(~abbreviated, "has a time zone abbreviation; remove it, and set timezone")
    with_year = text.matches(r".*[0-9]{4}.*")
    text.require(with_year, "has no four-digit year; set date_format, as in %d/%m/%y")
    numeric = re.compile(r"([0-9]{1,2})[-/.] ?([0-9]{1,2})[-/.] ?([0-9]{4}),?(.*)")
    found = [numeric.fullmatch(cell) for cell in text.cells]
    parts = [match.groups() for match in found if match]
    if parts:
        first, second = (
            np.array([int(match[i]) if match else 0 for match in found]) for i in (1, 2)
        )
        if (
            dayfirst is None
            and (first > 12).any() == (second > 12).any()
            and (first != second).any()
        ):
            text.refuse(first != second, "may have the day or the month first; set dayfirst")
        order = (
            r"\3-\2-\1\4"
            if (dayfirst if dayfirst is not None else (first > 12).any())
            else r"\3-\1-\2\4"
        )
        cells = [m.expand(order) if m else cell for m, cell in zip(found, text.cells, strict=True)]
        text = Column(text.name, pd.Series(cells, text.cells.index, object))
    year_first = text.matches(r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}\b.*")
    months = np.array(
        [
            int(re.split("[-/.]", c)[1]) if ok else 1
            for c, ok in zip(text.cells, year_first, strict=True)
        ]
    )
    text.require(months <= 12, "has a month above 12; check dayfirst")
    plain = text.matches(r"[-0-9T:. +Z]*").all() and not text.matches(r"[0-9]{1,2}[-/.].*").any()
    return text, "ISO8601" if plain else "mixed"


def _zoned(column: Column, dates: pd.Series, groups: pd.Series, timezone: str | None) -> pd.Series:
    """Local clock times placed in `timezone`. The order of the rows settles a repeated hour."""
    if timezone is None or dates.dt.tz is not None:
        return dates
    try:
        pd.Timestamp(0, tz=timezone)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"timezone: got {timezone!r}, wanted a name such as Europe/Paris"
        ) from None
    summer, winter = (
        dates.dt.tz_localize(timezone, ambiguous=np.full(len(dates), flag), nonexistent="NaT")
        for flag in (True, False)
    )
    column.require(
        summer.notna(), f"does not exist in {timezone}, as the clocks changed; check timezone"
    )
    twice, later = (summer != winter).to_numpy(), np.zeros(len(dates), bool)
    for rows in dates.groupby(groups).indices.values() if twice.any() else ():
        rows = rows[::-1] if dates.iloc[rows[0]] > dates.iloc[rows[-1]] else rows
        rows = rows[twice[rows]]
        for night in pd.Series(rows).groupby(dates.iloc[rows].dt.date.to_numpy()).agg(list):
            back = np.diff(dates.iloc[night].to_numpy()) <= np.timedelta64(0, "s")
            if back.sum() != 1:
                mask = np.isin(np.arange(len(dates)), night)
                column.refuse(
                    mask, f"occurs twice in {timezone}; write the UTC offset in this column"
                )
            later[night[1:]] = np.cumsum(back) > 0
    return winter.where(later, summer)
