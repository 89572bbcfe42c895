"""Finding the table in a text file or a workbook."""

import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from lleest.io.cells import MISSING
from lleest.io.reading import folded
from lleest.io.text import decodings

Row = tuple[int, list[Any]]  # its number in the file, and its cells

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MAX_UNPACKED_BYTES, _MAX_SHEET_ROWS, _MAX_CELLS = 200_000_000, 2**20, 20_000_000
_SEARCHED_ROWS = 300


def read_table(
    path: Path, wanted: list[str], delimiter: str | None, encoding: str | None, sheet: Any
) -> tuple[pd.DataFrame, str | None]:
    """The cells under the header, indexed by their rows in the file; and the delimiter."""
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or an encrypted Excel file; save it as .xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        try:
            return _from_workbook(raw, wanted, sheet), None
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # damage shows in many ways, and only as the rows are read
            raise ValueError(f"this is not a readable .xlsx workbook ({error})") from None
    if sheet is not None:
        raise ValueError("sheet: this is a text file, which has no sheets")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter: got {delimiter!r}, wanted one character")
    best: Any = None
    for text in decodings(raw, encoding):
        declared = re.match(r'"?sep=(.)"?\s', text)
        for candidate in [delimiter] if delimiter else [declared[1]] if declared else _DELIMITERS:
            top = list(itertools.islice(_text_rows(text, candidate, strict=False), _SEARCHED_ROWS))
            score, header = _find_header(top, wanted)
            if best is None or score > best[0]:
                best = score, header, text, candidate
        if best[0][0] == 0:
            break
    _, header, text, delimiter = best
    return _frame(_text_rows(text, delimiter, strict=True, start=header), delimiter), delimiter


def _text_rows(text: str, delimiter: str, strict: bool, start: int = 1) -> Iterator[Row]:
    lines: Iterable[str] = itertools.islice(io.StringIO(text, newline=None), start - 1, None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    if not strict:  # line by line, so that a stray quote in a title cannot swallow the header
        for number, line in enumerate(lines, start):
            yield (
                number,
                next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), []),
            )
        return
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), start
    try:
        for cells in reader:
            if reader.line_num + start - 1 > number and sum(
                c.count(delimiter) for c in cells
            ) >= len(cells):
                raise ValueError(f"row {number}: a quotation mark is never closed")
            yield number, cells
            number = start + reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {number}: {error}") from None


def _is_data(cell: Any) -> bool:
    """A number or a date, by its looks."""
    if not isinstance(cell, str):
        return cell is not None
    return re.fullmatch(r"[-+\u2212]?[.,]?[0-9][-+0-9.,:/' eETZ]*", cell.strip()) is not None


def _find_header(rows: list[Row], wanted: list[str]) -> tuple[tuple[Any, ...], int]:
    """The first row that names the wanted columns above data, or else the one that comes nearest.

    Its score also tells the right delimiter, encoding or sheet from the wrong ones.
    """
    rows = [(number, cells) for number, cells in rows if not _is_blank(cells)]
    names, best = {folded(name) for name in wanted}, ((-len(wanted) - 1, False, 0.0), 1)
    for i, (number, cells) in enumerate(rows):
        found = len(names & {folded(_uncommented(cell)) for cell in cells})
        if not found and any(_is_data(cell) or folded(cell) in ("na", "nan") for cell in cells):
            continue
        below = [row for _, row in rows[i + 1 : i + 21] if not _is_comment(row)]
        tabular = len(cells) > 1 and bool(below) and any(map(_is_data, below[0]))
        aligned = sum(len(row) == len(cells) and any(map(_is_data, row)) for row in below)
        score = found - len(names), tabular, aligned / max(len(below), 1)
        if score > best[0]:
            best = score, number
        if score[:2] == (0, True):
            break
    return best


def _uncommented(cell: Any) -> str:
    return "" if cell is None else re.sub(r"^\s*#\s*(?=\S)", "", str(cell))


def _is_blank(cells: list[Any]) -> bool:
    return not any(
        cell is not None and (not isinstance(cell, str) or cell.strip(" \t\x1a")) for cell in cells
    )


def _is_comment(cells: list[Any]) -> bool:
    first = cells[0]
    return (
        isinstance(first, str) and first.startswith(("# ", "##")) and first.lower() not in MISSING
    )


def _frame(rows: Iterator[Row], delimiter: str | None) -> pd.DataFrame:
    header = next(rows, (0, []))[1]
    if delimiter == " " and header[:1] == ["#"]:
        header = header[1:]
    if _is_blank(header) or all(_is_data(cell) for cell in header if cell not in (None, "")):
        raise ValueError("no header was found; wanted a row of column names above the data")
    headers = [_uncommented(header[0]), *("" if cell is None else str(cell) for cell in header[1:])]
    numbers, body, width = [], [], len(headers)
    for number, cells in rows:
        if _is_blank(cells) or _is_comment(cells):
            continue
        if len(cells) != width:
            if re.match(r"#[^\W\d]", str(cells[0])) and not any(map(_is_data, cells)):
                continue  # a comment in words
            if not _is_blank(cells[width:]) or (delimiter == " " and len(cells) < width):
                raise ValueError(
                    f"row {number} has {len(cells)} cells under {width} column names; check for "
                    "an unquoted decimal comma or a missing cell, or set delimiter"
                )
            cells = (cells + [""] * width)[:width]
        numbers.append(number)
        body.append(cells)
    return pd.DataFrame(body, numbers, headers, dtype=object)


def _from_workbook(raw: bytes, wanted: list[str], sheet: Any) -> pd.DataFrame:
    import openpyxl

    unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    if unpacked > _MAX_UNPACKED_BYTES:
        raise ValueError(
            f"this workbook unpacks to {unpacked:,} bytes, past the limit of "
            f"{_MAX_UNPACKED_BYTES:,}; save it as CSV"
        )
    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)

    def rows(name: str, start: int = 1) -> Iterator[Row]:
        book[name].reset_dimensions()  # some programs record them wrongly
        cells = 0
        for number, row in enumerate(book[name].iter_rows(start, values_only=True), start):
            cells += len(row)  # one cell far out stands for all the empty ones before it
            if number > _MAX_SHEET_ROWS or cells > _MAX_CELLS:
                raise ValueError(
                    f"sheet {name!r} passes the limit of {_MAX_SHEET_ROWS:,} rows or "
                    f"{_MAX_CELLS:,} cells; delete stray cells, or save it as CSV"
                )
            yield number, list(row)

    names = [page.title for page in book.worksheets]
    if sheet is not None and sheet not in names:
        raise ValueError(f"sheet: got {sheet!r}, wanted one of {names}")
    found = {
        name: _find_header(list(itertools.islice(rows(name), _SEARCHED_ROWS)), wanted)
        for name in (names if sheet is None else [sheet])
    }
    fitting = [name for name, (score, _) in found.items() if score[:2] == (0, True)]
    if len(fitting) > 1:
        raise ValueError(f"the sheets {fitting} all hold such a table; set sheet")
    name = max(found, key=lambda name: found[name][0])
    return _frame(rows(name, found[name][1]), None)
