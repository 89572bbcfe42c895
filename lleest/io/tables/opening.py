"""From a file of any kind to its data."""

from typing import Any

from lleest.io.tables import sources
from lleest.io.tables.account import Account
from lleest.io.tables.delimited import from_text
from lleest.io.tables.frames import to_data
from lleest.io.tables.header import Sought
from lleest.io.tables.naming import is_number
from lleest.io.tables.reading import Reading
from lleest.io.tables.workbook import from_workbook
from lleest.io.text import is_garbled
from lleest.statement.checks import at, whole_number
from lleest.statement.data import members_of
from lleest.statement.model import Model

_OF_THE_FILE = "delimiter", "encoding", "sheet", "header", "names"


def read_table(source: Any, model: Model | None, options: dict[str, Any]) -> Account:
    delimiter, encoding, sheet, header, names = map(options.get, _OF_THE_FILE)
    reading = Reading.of(model, {k: v for k, v in options.items() if k not in _OF_THE_FILE})
    if header is not None and not isinstance(header, bool):
        whole_number("header", header)
    names = names.split(",") if isinstance(names, str) else names
    wanted = [name for name in reading.named_columns if not is_number(name)]
    by_position = not wanted and bool(reading.named_columns or reading.spacing)
    sought = Sought(wanted, header, names and [str(name) for name in names], by_position)
    with at(sources.name_of(source)):
        raw, sheet = sources.bytes_of(source, sheet)
        if raw.startswith(sources.ZIP):
            return to_data(from_workbook(raw, sought, sheet), reading)
        if sheet is not None:
            raise ValueError("sheet: this file has no sheets")
        if sources.is_parquet(raw):
            return to_data(sources.from_library(sources.from_parquet(raw)), reading)
        frame, delimiter, code_page = from_text(raw, sought, delimiter, encoding)
        account = to_data(frame, reading, delimiter)
        for name in (data.name for data in members_of(account.data)):
            if code_page and name and is_garbled(name, code_page):
                raise ValueError(f"in {code_page} a series is called {name!r}; set encoding")
        return account
