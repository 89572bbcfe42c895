"""A column of a table's cells, and the numbers in them. What is ambiguous is an error."""

import re
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

MISSING = frozenset(["", ".", "na", "n/a", "nan", "#n/a", "<na>", "nat", "null", "none"])
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


class Column(NamedTuple):
    """`cells` is indexed by the rows' numbers, and holds no missing cell."""

    name: str
    cells: pd.Series

    def refuse(self, mask: Any, problem: str) -> NoReturn:
        first = int(np.argmax(np.asarray(mask)))
        cell = str(self.cells.iloc[first])[:60]
        raise ValueError(f"row {self.cells.index[first]}, column {self.name!r}: {cell!r} {problem}")

    def require(self, mask: Any, problem: str) -> None:
        if not np.all(mask):
            self.refuse(~np.asarray(mask), problem)

    def text(self) -> "Column":
        """The cells that are text; a spreadsheet may mix them with typed ones."""
        if self.cells.dtype != object:
            return Column(self.name, pd.Series([], dtype=object))
        return Column(self.name, self.cells[[isinstance(cell, str) for cell in self.cells]])

    def matches(self, pattern: str) -> np.ndarray:
        test = re.compile(pattern).fullmatch
        return np.array([test(cell) is not None for cell in self.cells], bool)


def present(name: str, cells: pd.Series, missing: frozenset[str]) -> Column:
    cells = cells.dropna()
    codes = [float(code) for code in missing if re.fullmatch(_NUMBER, code)]
    if cells.dtype.kind in "iuf":
        return Column(name, cells[~cells.isin(codes)])
    if cells.dtype.kind in "mM":
        return Column(name, cells)
    tidy = [
        c.replace("\0", "").strip().replace("\N{MINUS SIGN}", "-") if isinstance(c, str) else c
        for c in cells
    ]
    kept = [c.lower() not in missing if isinstance(c, str) else c not in codes for c in tidy]
    return Column(name, pd.Series(tidy, cells.index, object)[np.array(kept, bool)])


def decimal_mark(columns: list[Column], delimiter: str | None) -> str:
    """The mark that the cells prove. `1,234` proves nothing, as it may be a thousand."""
    proof: dict[str, tuple[Column, np.ndarray]] = {}
    doubt = {}
    for column in (column.text() for column in columns):
        joined = "".join(column.cells)
        for mark, other in (".,", ",."):
            if mark not in joined:
                continue
            last = column.matches(
                rf"[-+]?[0-9{other}' \xa0\u202f]*[{mark}][0-9]+(?:[eE][-+]?[0-9]+)?"
            )
            grouped = column.matches(rf"[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}")
            if (last & ~grouped).any():
                proof.setdefault(mark, (column, last & ~grouped))
            elif grouped.any():
                doubt[mark] = column, grouped
    if len(proof) == 2:
        rarer = min(proof.values(), key=lambda found: found[1].sum())
        rarer[0].refuse(
            rarer[1], "has another decimal mark than other cells; correct it, or set decimal"
        )
    if proof:
        return next(iter(proof))
    for mark, (column, mask) in doubt.items():
        if mark == "," or delimiter == ";":
            column.refuse(mask, 'may be a decimal or a thousand; set decimal to "," or "."')
    return "."


def to_numbers(column: Column, decimal: str) -> pd.Series:
    text, cells = column.text(), column.cells
    if len(text.cells):
        groups = rf"[{',' if decimal == '.' else '.'}' \xa0\u202f\u2019]"
        grouped = re.compile(
            rf"[-+]?[1-9][0-9]{{0,2}}(?:{groups}[0-9]{{3}})+(?:[{decimal}][0-9]*)?"
        )
        number = re.compile(_NUMBER.replace(r"\.", f"[{decimal}]"))

        def convert(cell: Any) -> Any:
            if not isinstance(cell, str):
                return cell
            if number.fullmatch(cell):
                return float(cell.replace(",", "."))
            return (
                float(re.sub(groups, "", cell).replace(",", "."))
                if grouped.fullmatch(cell)
                else None
            )

        cells = pd.Series([convert(cell) for cell in cells], cells.index, object)
    if cells.dtype.kind not in "iufb":
        real = [isinstance(cell, int | float | np.number | np.bool_) for cell in cells]
        column.require(real, "is not a number; correct it, or list it in the option missing")
    numbers = cells.astype(float)
    column.require(
        np.isfinite(numbers), "is not finite; correct it, or list it in the option missing"
    )
    return numbers
