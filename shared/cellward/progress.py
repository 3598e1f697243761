"""Showing progress on standard error: a bar in a terminal, and an occasional line in a log."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

LINES_IN_A_LOG = 5


class Bar:
    def __init__(self, progress: Progress, label: str, total: float) -> None:
        self._progress, self._label, self._total = progress, label, total
        self._task, self._done, self._lines = progress.add_task(label, total=total), 0.0, 0

    def advance(self) -> None:
        self.show(self._label, self._done + 1)

    def show(self, label: str, done: float) -> None:
        self._label, self._done = label, done
        self._progress.update(self._task, description=label, completed=done)
        if self._progress.disable and done / self._total * LINES_IN_A_LOG >= self._lines + 1:
            self._lines = int(done / self._total * LINES_IN_A_LOG)
            self._progress.console.print(f"{label}: {done / self._total:.0%}", markup=False, highlight=False)


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Bar]:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        yield Bar(progress, label, total)
