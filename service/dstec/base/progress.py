"""The progress bar, on standard error, for work that a person waits for."""

import contextlib
import sys
import time
from collections.abc import Callable, Collection, Generator, Iterator
from typing import TypeVar

T = TypeVar("T")

_LONG_S = 0.5


@contextlib.contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar, on a terminal only. Gives a function to call with the number that are done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    with Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # Lines for the same terminal go above the bar.
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)


def with_progress(
    items: Collection[T], description: str, shown: bool = True
) -> Generator[T, None, None]:
    """The items, one by one. The bar appears only once the work proves long."""
    started, show_done = time.monotonic(), None
    with contextlib.ExitStack() as stack:
        for done, item in enumerate(items):
            if not show_done and shown and time.monotonic() - started > _LONG_S:
                show_done = stack.enter_context(progress_bar(description, len(items)))
            if show_done:
                show_done(done)
            yield item
