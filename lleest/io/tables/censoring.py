"""Censored values in a table: cells such as `<0.5`, or a column of 1, -1 and 0."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from lleest.io.tables import cells

_MARKS = {"<": 1.0, ">": -1.0}


def without_marks(column: cells.Column) -> tuple[cells.Column, pd.Series]:
    """The column's numbers, and the side of each cell that has a mark."""
    if not any(mark in column.joined() for mark in _MARKS):
        return column, pd.Series([], dtype=float)
    text = column.text()
    marked = text.cells[text.matches(r"[<>]\s*[-+.,0-9].*")]
    plain = column.cells.copy()
    plain.loc[marked.index] = [cell[1:].strip() for cell in marked]
    return cells.Column(column.name, plain), pd.Series(
        [_MARKS[cell[0]] for cell in marked], marked.index, float
    )


def sides_of(
    values: pd.Series,
    marks: pd.Series,
    flags: cells.Column | None,
    numbers_in: Callable[[cells.Column], pd.Series],
) -> pd.Series:
    """For each row of `values`: 1 if the truth lies below, -1 if above, and else 0."""
    sides = marks.reindex(values.index)
    if flags is not None:
        stated = numbers_in(flags).fillna(0)
        flags.require(np.isin(stated, (-1, 0, 1)), "is not 1 (below), -1 (above) or 0")
        own = sides.reindex(stated.index)
        flags.require(own.isna() | (own == stated), "contradicts the mark on its value")
        sides = sides.fillna(stated)
    return sides.fillna(0).where(values.notna(), 0)
