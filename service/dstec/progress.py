"""A progress bar on standard error, for work that a person waits for."""

import contextlib
import sys
import time
from collections.abc import Collection, Generator
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

T = TypeVar("T")

_LONG_S = 0.5


def with_progress(
    items: Collection[T], description: str, shown: bool = True
) -> Generator[T, None, None]:
    """The items, one by one. The bar appears only on a terminal, once the work proves long."""
    started, bar = time.monotonic(), None
    with contextlib.ExitStack() as stack:
        for done, item in enumerate(items):
            if not bar and shown and time.monotonic() - started > _LONG_S and sys.stderr.isatty():
                bar = stack.enter_context(_bar())
                bar.add_task(description, total=len(items))
            if bar:
                bar.update(bar.task_ids[0], completed=done)
            yield item


def _bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    return Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # Lines for the same terminal go above the bar.
    )
