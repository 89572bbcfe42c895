"""The columns of a table that a reading asks for, with the cells that they have."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from lleest.io.tables import cells, clock, covariates
from lleest.io.tables.cells import Column
from lleest.io.tables.naming import folded, is_unnamed, places_of, position
from lleest.io.tables.reading import Reading


class Chosen(NamedTuple):
    """`groups` has the name of the series for each row that has a time."""

    times: list[Column]
    groups: pd.Series
    values: list[Column]
    flags: list[Column | None]  # of censoring, for each of the values
    inputs: dict[str, Column]
    records: dict[str, Column]  # NONMEM's

    @property
    def clock(self) -> Column:
        """For messages."""
        return self.times[0] if self.times else Column("", self.groups)

    @property
    def time_name(self) -> str | None:
        return " ".join(column.name for column in self.times) or None


def chosen_from(frame: pd.DataFrame, reading: Reading, record_names: list[str]) -> Chosen:
    headers = [str(header) for header in frame.columns]
    missing = cells.MISSING | {code.strip().lower() for code in reading.missing}

    def column(i: int, missing: frozenset[str] = missing) -> Column:
        return cells.present(headers[i].strip(), frame.iloc[:, i], missing)

    levels = {x: x.partition("=") for x in reading.inputs if "=" in x and not places_of(x, headers)}
    inputs = {
        x: position(levels[x][0].strip() if x in levels else x, headers) for x in reading.inputs
    }
    by = [] if reading.by is None else [position(reading.by, headers)]
    values = None if reading.values is None else [position(x, headers) for x in reading.values]
    time, passed = clock.time_columns(frame, reading, by, [*(values or ()), *inputs.values()])
    if values is None:
        stated = reading.censored
        stated = stated.values() if isinstance(stated, Mapping) else [stated]
        flags = (position(x, headers) for x in stated if x is not None)
        taken = {*time, *passed, *by, *inputs.values(), *flags}
        values = [i for i, x in enumerate(headers) if i not in taken and not is_unnamed(x)]
    times, observed = [*map(column, time)], [*map(column, values)]
    measured = {
        name: covariates.indicator(column(i, missing - {"none"}), levels[name][2])
        if name in levels
        else covariates.with_numbers_for_words(column(i))
        for name, i in inputs.items()
    }
    records = {name: column(position(name, headers)) for name in record_names}
    rows = times[0].cells.index if times else frame.index
    if not (values or reading.values == []) or rows.empty:
        raise ValueError("wanted a column of times and at least one of values, with a row of data")
    for part in times:
        for other in (*times, *observed, *measured.values(), *records.values()):
            other.require(
                other.cells.index.isin(part.cells.index), f"has no time in column {part.name!r}"
            )
    groups = pd.Series("", rows, object)
    if by:
        groups = _series_names(
            column(by[0], frozenset([""])), times[0] if times else Column("", groups)
        )
    named = reading.censoring_columns([own.name for own in observed])
    sides = [None if name is None else column(position(name, headers)) for name in named]
    return Chosen(times, groups, observed, sides, measured, records)


def _series_names(names: Column, rows: Column) -> pd.Series:
    rows.require(
        rows.cells.index.isin(names.cells.index), f"has no series name in column {names.name!r}"
    )
    own = names.cells.loc[rows.cells.index]
    labels = {x: str(int(x) if isinstance(x, float) and x % 1 == 0 else x) for x in own.unique()}
    first_spelling: dict[str, str] = {}
    for label in labels.values():
        if (other := first_spelling.setdefault(folded(label), label)) != label:
            warnings.warn(
                f"column {names.name!r}: {other!a} and {label!a} differ only in case, spaces or "
                "Unicode form, and are read as two series",
                stacklevel=7,
            )
    return own.map(labels).astype(object)
