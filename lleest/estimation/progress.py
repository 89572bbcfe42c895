"""A progress bar on stderr that appears only once the work has proved long."""

import time
from types import TracebackType
from typing import Any

_DELAY_SECONDS = 5.0


class Progress:
    """`wanted` is True, False, or None for long work in a terminal or a notebook.

    Without a `total` of series it is that of a single fit, and counts the steps of its searches.
    """

    def __init__(self, total: int | None, wanted: bool | None) -> None:
        self._total, self._wanted, self._finished = total, wanted, 0
        self._started = time.monotonic()
        self._display: Any = None

    def __enter__(self) -> "Progress":
        self._refresh()
        return self

    def __exit__(self, kind: type | None, error: Any, traceback: TracebackType | None) -> None:
        if self._display is not None:
            self._display.update(self._stage, visible=False)
            self._display.stop()

    def stage(self, finished: int, total: int) -> None:
        """Report on the search under way; a fit may take several."""
        self._finished += self._total is None
        if self._refresh():
            self._display.update(self._stage, completed=finished, total=total)

    def advance(self, series: int) -> None:
        self._finished += series
        self._refresh()

    def _refresh(self) -> bool:
        overdue = self._wanted is None and time.monotonic() - self._started > _DELAY_SECONDS
        if self._display is None and (self._wanted or overdue):
            self._open()
        if self._display is not None:
            self._display.update(self._series, completed=self._finished)
        return self._display is not None

    def _open(self) -> None:
        from rich import console, progress

        screen = console.Console(stderr=True)
        if not (self._wanted or screen.is_terminal or screen.is_jupyter):
            self._wanted = False
            return
        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
        self._display = progress.Progress(
            "{task.description}", *columns, console=screen, redirect_stdout=False
        )
        self._series = self._display.add_task(
            "series fitted" if self._total else "steps", total=self._total
        )
        self._stage = self._display.add_task("current search", total=None)
        self._display.start()
