"""Progress bars on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

Advance = Callable[[float], None]


@contextlib.contextmanager
def progress_bar(label: str, total: float | None, show: bool | None) -> Iterator[Advance]:
    """Yields a function that advances the bar. With `show=None`, it shows only in a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if show is None else show):
        yield lambda amount: None
        return
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
