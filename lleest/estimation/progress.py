"""A progress bar on stderr that appears only once the work has proved long."""

import threading
from importlib.util import find_spec
from types import TracebackType
from typing import Any

_DELAY_SECONDS = 5.0


class Progress:
    """`wanted` is True, False, or None for long work in a terminal or a notebook.

    Without a `total` it is that of a single fit, and counts the steps of its searches.
    """

    def __init__(self, total: int | None, wanted: bool | None, title: str = "steps") -> None:
        self._title = title
        self._total, self._wanted, self._finished = total, wanted, 0
        self._timer, self._lock = threading.Timer(_DELAY_SECONDS, self._open), threading.Lock()
        self._display: Any = None

    def __enter__(self) -> "Progress":
        if self._wanted:
            self._open()
        elif self._wanted is None:  # on a timer, since one compilation or one step may be long
            self._timer.daemon = True
            self._timer.start()
        return self

    def __exit__(self, kind: type | None, error: Any, traceback: TracebackType | None) -> None:
        self._timer.cancel()
        with self._lock:
            self._wanted = False
            if self._display is not None:
                self._display.update(self._stage, visible=False)
                self._display.stop()

    def stage(self, finished: int, total: int) -> None:
        """Report on the search under way; a fit may take several."""
        self._finished += self._total is None
        if self._refresh():
            self._display.update(self._stage, completed=finished, total=total, visible=True)

    def advance(self, count: int) -> None:
        self._finished += count
        self._refresh()

    def _refresh(self) -> bool:
        if self._display is not None:
            self._display.update(self._series, completed=self._finished)
        return self._display is not None

    def _open(self) -> None:
        from rich import console, progress

        screen = console.Console(stderr=True)
        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
        display = progress.Progress(
            "{task.description}", *columns, console=screen, redirect_stdout=False
        )
        self._series = display.add_task(self._title, total=self._total, completed=self._finished)
        self._stage = display.add_task("current search", total=None, visible=False)
        # In a notebook, rich draws with ipywidgets.
        visible = find_spec("ipywidgets") is not None if screen.is_jupyter else screen.is_terminal
        with self._lock:
            if self._wanted or (self._wanted is None and visible):
                display.start()
                self._display = display
