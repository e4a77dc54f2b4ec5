"""A progress bar with the time left: live in a terminal or notebook, and a line now and then in a log."""

import time
from datetime import timedelta
from types import TracebackType

import rich.progress
from rich.console import Console

LOG_SECONDS = 30


class Progress:
    """Counts sweeps, or another `unit`. `show=None` shows it only where someone is watching."""

    def __init__(self, show: bool | None, unit: str = "sweeps") -> None:
        self.console, self.unit = Console(stderr=True), unit
        live = self.console.is_terminal or self.console.is_jupyter
        self.logging = bool(show) and not live
        self.bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}"),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TextColumn(f"{unit}, time left"),
            rich.progress.TimeRemainingColumn(),
            console=self.console,
            transient=True,
            disable=show is False or not live,
            refresh_per_second=2,
        )
        self.task = self.bar.add_task("Compiling", total=None)
        self.logged = time.monotonic()

    def __enter__(self) -> "Progress":
        if not self.bar.disable:
            self.bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def expect(self, phase: str, sweeps: int | None) -> None:
        """Name the phase, and say how many more sweeps the run seems to need. A first phase may say None."""
        total = None if sweeps is None else self.bar.tasks[0].completed + sweeps
        self.bar.update(self.task, description=phase, total=total)

    def advance(self, sweeps: int) -> None:
        self.bar.advance(self.task, sweeps)
        if self.logging and time.monotonic() - self.logged > LOG_SECONDS:
            self.logged, task = time.monotonic(), self.bar.tasks[0]
            left = f", about {timedelta(seconds=task.time_remaining)} left" if task.time_remaining else ""
            total = "" if task.total is None else f" of {task.total:,.0f}"
            self.console.print(f"{task.description}: {task.completed:,.0f}{total} {self.unit}{left}")
