"""`read_data`."""

import os
from typing import IO, Any

from lleest.statement.model import Model


def read_data(
    path: str | os.PathLike[str] | IO[Any],
    model: Model | None = None,
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header: int | bool | None = None,
    names: Any = None,
    **options: Any,
) -> Any:
    """A `Data` from a text table, an .xlsx workbook or a Parquet file; with `by`, a list of them.

    It may be packed by gzip, bzip2, xz or zip. `path` may be an open file, or "-" for standard
    input. A column is given by its name, or by its number counted from 1.

    The delimiter, encoding, header row and decimal mark are found from the file, and the rows are
    sorted. What is ambiguous raises ValueError with its row, its column and the option that
    settles it.

    For a model with `doses`, it reads NONMEM's columns, and by default TIME, DV and any ID that has
    several values. Without one, it warns of such a table.

    Args:
        model: gives the names of the value and input columns, and a model file's settings.
        delimiter, encoding, sheet: what to use instead of the one that is found. `sheet` also
            chooses a file from a zip archive.
        header, names: the header's row, or False if there is none; names to use instead of its own.
        time: the column of times; by default the first, unless that only counts the rows. A list
            joins a date and a time of day, or a year, month, day and so on.
        spacing: for rows without times, the gap between them. They start at `origin`, or at 0.
        long: for a table with one value a row, its columns of names and of values.
        wide: True if times run across the columns. Years and dates there need no option.
        values, inputs: columns; by default every other column is a value. The input "sex=F" is 1
            where the column sex holds F, and else 0.
        by: a column of series names. Each `Data` keeps its own as `name`.
        hold: "zero" or "linear", for the inputs.
        time_unit: for dates: "seconds", "minutes", "hours", "days", "weeks", "months" or "years".
            Time 0 is the earliest date, or `origin`; `data.calendar` converts back.
        dayfirst, date_format: how to read a date such as 01/02/2024. The format "serial" is a
            spreadsheet's day numbers, "unix" and "unix_ms" count from 1970, and "number" says
            that the times are not dates.
        timezone: such as "Europe/Paris", for local times that cross a change of the clocks.
        decimal: "." or ",".
        missing: further cells that mean missing, such as "-999".
        repeated: for rows with the same time, "keep"; or "first", "last" or "mean" to merge them.
        censored: a column that is 1 where the truth lies below the value and -1 where it lies
            above; for several values, a dict of such columns. Cells such as `<0.5` need no option.
        fill_inputs: "hold" or "linear", for gaps in an input.
    """
    from lleest.io.tables.opening import read_table  # pandas is slow to import

    of_the_file = {"delimiter": delimiter, "encoding": encoding, "sheet": sheet}
    return read_table(path, model, options | of_the_file | {"header": header, "names": names}).data
