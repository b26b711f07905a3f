"""Read from the stream what it holds of an archive, and store the reconciler's progress there."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from datetime import date
from functools import partial
from typing import TypeVar

from dstec.base.retry import Retry
from dstec.daemon.sources.archive.protocols import Holdings
from dstec.errors import BrokerError
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.names import FileName
from dstec.stream.bus.connection import Bus
from dstec.stream.state.archives import (
    FetchedDay,
    Progress,
    Seen,
    fetched_subject,
    progress_subject,
)
from dstec.stream.state.tables import Statuses, change_state, read_state

T = TypeVar("T")

_TIMEOUT_S = 60  # How long a command that must end waits for a failing broker.


class StreamHoldings(Holdings):
    """The stream's side of the comparison with the archive that has this label.

    `selection` names the products and satellites that are followed. `lost` gives the files that
    the broker is known to have lost. If the broker fails, a `patient` one retries for ever, and
    any other raises BrokerError after a minute.
    """

    def __init__(
        self,
        bus: Bus,
        statuses: Statuses,
        label: str,
        selection: Iterable[str] = (),
        lost: Callable[[], Collection[FileName]] = tuple,
        patient: bool = False,
    ) -> None:
        self._bus = bus
        self._statuses = statuses
        self._label = label
        self._subject = progress_subject(label, selection)
        self._find_lost = lost
        self._timeout_s = None if patient else _TIMEOUT_S
        self._lost: dict[str, FileName] = {}  # By key.
        self._position = 0

    def status(self, name: FileName) -> FileStatus | None:
        return self._statuses.get(name)

    def is_lost(self, name: FileName) -> bool:
        return bool(self._lost) and name.key in self._lost

    async def refresh(self) -> list[FileStatus]:
        await self._ask(self._statuses.catch_up)
        changed = [status for _, status in self._statuses.since(self._position)]
        before, self._lost = self._lost, {name.key: name for name in self._find_lost()}
        self._position = self._statuses.position
        lost = [self._lost[key] for key in self._lost.keys() - before.keys()]
        return changed + [self.status(name) or FileStatus(name, 0) for name in lost]

    async def recall(self, day: date) -> dict[str, Seen]:
        subject = fetched_subject(self._label, day)
        return (await self._ask(partial(read_state, self._bus, subject, FetchedDay)))[1].files

    async def remember(self, day: date, files: dict[str, Seen]) -> None:
        subject = fetched_subject(self._label, day)
        await self._ask(
            lambda: change_state(self._bus, subject, FetchedDay, lambda it: it.files.update(files))
        )

    async def progress(self) -> Progress:
        return (await self._ask(partial(read_state, self._bus, self._subject, Progress)))[1]

    async def change_progress(self, change: Callable[[Progress], object]) -> Progress:
        def labelled(progress: Progress) -> None:
            progress.label = self._label
            change(progress)

        return await self._ask(lambda: change_state(self._bus, self._subject, Progress, labelled))

    async def _ask(self, request: Callable[[], Awaitable[T]]) -> T:
        retry = Retry(0.25, 5, patience_s=self._timeout_s, sleep=self._bus.wait_to_retry)
        return await retry.call(request, on=BrokerError)
