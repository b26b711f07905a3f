"""A stream in memory, as the reconciler sees one."""

import msgspec

from dstec.formats.checkpoint import FileStatus
from dstec.stream.state.archives import Progress


class MemoryStream:
    """It outlasts the reconcilers that use it. Each of them needs a `holdings()` of its own."""

    def __init__(self, clock, statuses=(), outcome="accepted"):
        self.statuses = {each.name: each for each in statuses}
        self.log = list(statuses)  # Each status as it was stored.
        self.lost = set()
        self.fetched = {}
        self.progress = Progress()
        self.offered = []
        self._clock, self._outcome = clock, outcome

    async def take(self, version, refetch):
        """A file has as many records as bytes."""
        self.offered.append(version)
        now, before = self._clock(), self.statuses.get(version.name)
        status = FileStatus(version.name, 1, version.source, taken=now, records=len(version.data))
        status.first_whole = before.first_whole if before else now
        status.problem = None if self._outcome == "accepted" else self._outcome
        self.statuses[version.name] = status
        self.log.append(status)
        if version.restore:
            self.lost.discard(version.name)
        return self._outcome

    def holdings(self):
        return MemoryHoldings(self)


class MemoryHoldings:
    def __init__(self, stream):
        self._stream, self._position, self._lost = stream, 0, set()
        self.status = stream.statuses.get
        self.is_lost = stream.lost.__contains__

    async def refresh(self):
        stream = self._stream
        changed = stream.log[self._position :] + list(map(self.status, stream.lost - self._lost))
        self._position, self._lost = len(stream.log), set(stream.lost)
        return changed

    async def recall(self, day, *_):  # The benchmark also gives it to release 1.2.0.
        return dict(self._stream.fetched.get(day, {}))

    async def remember(self, day, files):
        self._stream.fetched.setdefault(day, {}).update(files)

    async def progress(self):
        return msgspec.json.decode(msgspec.json.encode(self._stream.progress), type=Progress)

    async def change_progress(self, change):
        change(self._stream.progress)
        return await self.progress()
