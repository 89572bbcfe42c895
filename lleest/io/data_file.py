"""`read_data`."""

import os
from pathlib import Path
from typing import Any

from lleest.statement.checks import at
from lleest.statement.model import Model


def read_data(
    path: str | os.PathLike[str],
    model: Model | None = None,
    *,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Any:
    """A `Data` from a text table or an .xlsx workbook; with `by`, a list of them.

    The delimiter, encoding, header row and decimal mark are found from the file, and the rows are
    sorted. What is ambiguous raises ValueError with its row, its column and the option that
    settles it.

    For a model with `doses`, it reads NONMEM's columns, and by default TIME, DV and any ID that has
    several values. Without one, it warns of such a table.

    Args:
        model: gives the names of the value and input columns, and a model file's settings.
        delimiter, encoding, sheet: what to use instead of the one that is found.
        time: the column of times; by default the first.
        values, inputs: column names; by default every other column is a value.
        by: a column of series names. Each `Data` keeps its own as `name`.
        hold: "zero" or "linear", for the inputs.
        time_unit: for dates: "seconds", "minutes", "hours", "days", "weeks", "months" or "years".
            Time 0 is the earliest date, or `origin`; `data.calendar` converts back.
        dayfirst, date_format: how to read a date such as 01/02/2024. The format "serial" is a
            spreadsheet's day numbers, and "number" says that the times are not dates.
        timezone: such as "Europe/Paris", for local times that cross a change of the clocks.
        decimal: "." or ",".
        missing: further cells that mean missing, such as "-999".
        repeated: for rows with the same time, "keep"; or "first", "last" or "mean" to merge them.
        censored: a column that is 1 where the truth lies below the value and -1 where it lies
            above; for several values, a dict of such columns. Cells such as `<0.5` need no option.
        fill_inputs: "hold" or "linear", for gaps in an input.
    """
    from lleest.io.frames import to_data  # pandas is slow to import
    from lleest.io.reading import Reading
    from lleest.io.tables import read_table

    reading = Reading.of(model, options)
    with at(str(path)):
        frame, delimiter = read_table(Path(path), reading.named_columns, delimiter, encoding, sheet)
        return to_data(frame, reading, delimiter)
