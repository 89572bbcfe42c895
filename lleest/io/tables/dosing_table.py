"""What NONMEM's columns say of a table's rows: which are doses, which are seen, and their order."""

import re
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from lleest.io.tables import cells
from lleest.statement.doses import (
    COLUMNS,
    OBSERVATION,
    SHIFT,
    checked_columns,
    events_of,
    is_dose,
    is_reset,
)

RECORD_COLUMNS = (*COLUMNS, "MDV")


class Dosing(NamedTuple):
    """What the model makes of doses."""

    states: tuple[str | int, ...] = ()  # by compartment; empty if it takes none
    inputs: tuple[str, ...] = ()  # in capitals


class Records(NamedTuple):
    """NONMEM's columns by name: as numbers for every row, and as they were written."""

    numbers: pd.DataFrame
    stated: dict[str, cells.Column]

    def arrays(self, rows: pd.Index) -> dict[str, np.ndarray]:
        return {name: x.to_numpy() for name, x in self.numbers.loc[rows].items() if name in COLUMNS}

    def events(self, rows: pd.Index) -> np.ndarray:
        return events_of(self.arrays(rows), len(rows))

    def refuse(self, name: str, rows: pd.Index, problem: str) -> None:
        if len(rows):
            self.stated[name].refuse(self.stated[name].cells.index.isin(rows), problem)


def is_dosing_table(names: Collection[str], dosing: Dosing) -> bool:
    """`names` are its headers in capitals."""
    return bool(dosing.states or {"EVID", "MDV"} & set(names) or {"AMT", "DV"} <= set(names))


def with_numbered_compartments(
    stated: dict[str, cells.Column], dosing: Dosing
) -> dict[str, cells.Column]:
    """A state's name stands for its compartment. Other names get numbers beyond the model's."""
    if "CMT" not in stated:
        return stated
    (header, given), text = stated["CMT"], stated["CMT"].text()
    names = dict.fromkeys([*dosing.states, *text.cells[~text.matches(r"[-+0-9.,eE]+")]])
    numbers = {name: i + 1 for i, name in enumerate(names) if isinstance(name, str)}
    numbered = pd.Series([numbers.get(cell, cell) for cell in given], given.index, object)
    return stated | {"CMT": cells.Column(header, numbered)}


def without_placeholders(values: pd.DataFrame, records: Records, dosing: Dosing) -> pd.DataFrame:
    """`values`, missing on the rows that are no observations."""
    rows = values.index
    events, flags = records.events(rows), records.numbers.get("MDV", pd.Series(0, rows)).fillna(0)
    records.refuse("MDV", rows[~flags.isin((0, 1))], "is not supported; wanted 0 or 1")
    filled = (values.fillna(0) != 0).any(axis=1).to_numpy()
    doubtful = filled & (events != OBSERVATION) & (flags != 1).to_numpy()
    unseen = (events != OBSERVATION) | (flags == 1).to_numpy()
    if not dosing.states:
        unseen &= ~doubtful
        _warn_of_unused(values[unseen].notna().any(axis=1), is_dose(events).any(), dosing)
        return values.mask(pd.Series(unseen, values.index), axis=0)
    if doubtful.any():
        warnings.warn(
            f"row {rows[doubtful][0]} is a dose or another event, so its value is not "
            f"used ({doubtful.sum()} such rows). Give it a row of its own, or set MDV to 1.",
            stacklevel=5,
        )
    if "CMT" in records.stated and "CMT" not in dosing.inputs and values.shape[1] == 1:
        places = records.numbers["CMT"][~unseen & values.notna().any(axis=1)]
        problem = "is observed where other rows observe another; give each a column of its own"
        records.refuse("CMT", places[places > 0].drop_duplicates().index[1:], problem)
    return values.mask(pd.Series(unseen, values.index), axis=0)


def _warn_of_unused(placeholders: pd.Series, has_doses: bool, dosing: Dosing) -> None:
    ignored = has_doses and "AMT" not in dosing.inputs
    sentences = ["Its doses are not used: read it with a model that has doses=."] * bool(ignored)
    if placeholders.any():
        sentences.append(
            f"Row {placeholders.idxmax()} and others like it ({placeholders.sum()} in all) are no "
            "observations, so their values count as missing."
        )
    if sentences:
        warnings.warn(" ".join(["This is a dosing table.", *sentences]), stacklevel=6)


def in_order(
    clock: cells.Column, times: pd.Series, records: Records
) -> tuple[pd.Series, pd.Series]:
    """One series' times, sorted and run on through resets; and how far those set them back."""
    resets = is_reset(records.events(times.index))
    drops = np.maximum(-times.diff().fillna(0), 0)
    interrupted = np.ptp(clock.cells.index.get_indexer(times.index)) >= len(times)
    if not (resets.any() or interrupted):
        return times.sort_values(kind="stable"), 0 * drops
    problem = "is before the time of its series' last row; sort the rows, or set EVID to 3 or 4"
    cells.Column(clock.name, clock.cells.loc[times.index]).require((drops == 0) | resets, problem)
    return (times + drops.cumsum()).cummax(), drops.cumsum()


def dose_columns(records: Records, shifts: pd.Series, dosing: Dosing) -> dict[str, np.ndarray]:
    """For the rows of `shifts`."""
    rows = shifts.index
    columns = checked_columns(records.arrays(rows), rows)
    problem = f"takes a dose, but the model's doses= lists only {list(dosing.states)}"
    records.refuse("CMT", rows[columns["CMT"] > len(dosing.states)], problem)
    return columns | {SHIFT: shifts.to_numpy()}


def without_comments(frame: pd.DataFrame, is_dosing: bool) -> pd.DataFrame:
    """Less the rows whose first cell starts with #, or in a dosing table with C, @ or a semicolon.

    They count as such only if the rest of that column is numbers, dates or nothing, so that a
    series may be called #1 or C1.
    """
    if frame.empty or frame.dtypes.iloc[0].kind != "O":
        return frame
    first = [x.strip() if isinstance(x, str) else "" for x in frame.iloc[:, 0].to_numpy()]
    marks = tuple("#Cc@;" if is_dosing else "#")
    if not any(mark in "".join(first) for mark in marks):
        return frame
    marked = np.array([x.startswith(marks) and x.lower() not in cells.MISSING for x in first])
    marked &= [not cells.SPREADSHEET_ERROR.fullmatch(x) for x in first]
    rest = (x for x, mark in zip(first, marked, strict=True) if not mark)
    plain = (re.fullmatch(r"[-+0-9.,:/ eETZ]*", x) or x.lower() in cells.MISSING for x in rest)
    return frame[~marked] if 0 < marked.sum() < len(first) and all(plain) else frame
