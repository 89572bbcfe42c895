"""What NONMEM's columns say of a table's rows: which are doses, which are seen, and their order."""

import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lleest.io import cells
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


def is_dosing_table(names: Collection[str], dosing: Dosing) -> bool:
    """`names` are its headers in capitals."""
    return bool(dosing.states or {"EVID", "MDV"} & set(names) or {"AMT", "DV"} <= set(names))


def with_numbered_compartments(column: cells.Column, dosing: Dosing) -> cells.Column:
    """A state's name stands for its compartment. Other names get numbers beyond the model's."""
    text = column.text()
    names = dict.fromkeys([*dosing.states, *text.cells[~text.matches(r"[-+0-9.,eE]+")]])
    numbers = {name: i + 1 for i, name in enumerate(names) if isinstance(name, str)}
    numbered = [numbers.get(cell, cell) for cell in column.cells]
    return cells.Column(column.name, pd.Series(numbered, column.cells.index, object))


def without_placeholders(
    values: pd.DataFrame, records: pd.DataFrame, stated: dict[str, cells.Column], dosing: Dosing
) -> pd.DataFrame:
    """`values`, missing on the rows that are no observations."""
    events = events_of(_arrays(records), len(records))
    flags = records.get("MDV", pd.Series(np.nan, records.index))
    if "MDV" in stated:
        column = stated["MDV"]
        column.require(
            flags.loc[column.cells.index].isin((0, 1)), "is not supported; wanted 0 or 1"
        )
    filled = (values.fillna(0) != 0).any(axis=1).to_numpy()
    doubtful = filled & (events != OBSERVATION) & (flags != 1).to_numpy()
    unseen = (events != OBSERVATION) | (flags == 1).to_numpy()
    if not dosing.states:
        unseen &= ~doubtful
        _warn_of_unused(values[unseen].notna().any(axis=1), is_dose(events).any(), dosing)
        return values.mask(pd.Series(unseen, values.index), axis=0)
    if doubtful.any():
        warnings.warn(
            f"row {records.index[doubtful][0]} is a dose or another event, so its value is not "
            f"used ({doubtful.sum()} such rows). Give it a row of its own, or set MDV to 1.",
            stacklevel=5,
        )
    if "CMT" in stated and "CMT" not in dosing.inputs and values.shape[1] == 1:
        places = records["CMT"][~unseen & values.notna().any(axis=1)]
        other = places[places > 0].drop_duplicates().index[1:]
        problem = "is observed where other rows observe another; give each a column of its own"
        stated["CMT"].require(~stated["CMT"].cells.index.isin(other), problem)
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
    clock: cells.Column, times: pd.Series, records: pd.DataFrame, table_rows: pd.Index
) -> tuple[pd.Series, pd.Series]:
    """One series' times, sorted and run on through resets; and how far those set them back."""
    resets = is_reset(events_of(_arrays(records), len(records)))
    drops = np.maximum(-times.diff().fillna(0), 0)
    interrupted = np.ptp(table_rows.get_indexer(times.index)) >= len(times)
    if not (resets.any() or interrupted):
        return times.sort_values(kind="stable"), 0 * drops
    problem = "is before the time of its series' last row; sort the rows, or set EVID to 3 or 4"
    cells.Column(clock.name, clock.cells.loc[times.index]).require((drops == 0) | resets, problem)
    return (times + drops.cumsum()).cummax(), drops.cumsum()


def dose_columns(
    records: pd.DataFrame, shifts: pd.Series, stated: dict[str, cells.Column], dosing: Dosing
) -> dict[str, np.ndarray]:
    columns = checked_columns(_arrays(records), records.index)
    if "CMT" in stated:
        beyond = stated["CMT"].cells.index.isin(records.index[columns["CMT"] > len(dosing.states)])
        listed = list(dosing.states)
        stated["CMT"].require(~beyond, f"takes a dose, but the model's doses= lists only {listed}")
    return columns | {SHIFT: shifts.loc[records.index].to_numpy()}


def _arrays(records: pd.DataFrame) -> dict[str, np.ndarray]:
    return {name: records[name].to_numpy() for name in records if name in COLUMNS}


def commented(first: Sequence[object], header: str, is_dosing: bool) -> np.ndarray:
    """The rows whose first cell starts with #, or in a dosing table with C, @ or a semicolon.

    They count as such only if the rest of that column is numbers, dates or nothing, so that a
    series may be called #1 or C1.
    """
    texts = pd.Series([x.strip() if isinstance(x, str) else "" for x in first], dtype=object)
    texts = texts.mask(texts.str.lower().isin(cells.MISSING), "")
    marked = texts.str.match(r"[#Cc@;]" if is_dosing else "#").to_numpy(bool)
    rest = texts[~marked].str.fullmatch(r"[-+0-9.,:/ eETZ]*")
    plain = rest.all() and (len(rest) or header.strip().upper() == "C")
    return marked & bool(plain)
