"""A progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn


@contextmanager
def progress_bar(
    total: int, show: bool, title: str = "Sampling"
) -> Iterator[Callable[[int], None]]:
    if not show:
        yield lambda done: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console()) as progress:  # older consoles show only one
        task = progress.add_task(title, total=total)
        yield lambda done: progress.update(task, completed=done)
