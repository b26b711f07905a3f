"""One thing that is wrong, and the headlines that problems give."""

from enum import StrEnum
from typing import Literal

from msgspec import Struct

Severity = Literal["critical", "warning", "info"]


class Headline(StrEnum):
    """The state of the stream in a word or two. If several hold, the first of these is given."""

    BROKER_DOWN = "Broker down"
    """The daemon cannot reach its broker or its stream."""
    CANNOT_PUBLISH = "Cannot publish"
    """The broker answers, but refuses what the daemon needs, as when the stream is full."""
    STOPPED = "Stopped"
    """No daemon is running, or its loop hangs."""
    DATA_LOST = "Data lost"
    """The broker has lost messages that it had stored."""
    FILE_BLOCKED = "File blocked"
    """One file cannot be committed. Others go on."""
    SOURCE_FAILING = "Source failing"
    """A source of dSTEC files cannot be read, or an archive has never given one."""
    STARTING = "Starting"
    """The daemon has not read the stream yet, or for up to 15 minutes is catching up on a stop."""
    NO_DATA = "No data yet"
    """The stream has no record."""
    LATE = "Late"
    """A satellite is overdue, or its data comes later than it should."""
    DATA_MISSING = "Data missing"
    """Data arrives, but there is a gap, or a file or days that the stream lacks."""
    DEGRADED = "Degraded"
    """Data arrives, but it is poor, or the broker or a source of maps needs attention."""
    HISTORY = "History"
    """The stream has only old data. This also stands in for the three above, and is then amber."""
    LIVE = "Live"
    """NRT data is arriving in its usual rhythm, and there is no fault."""


class Problem(Struct, frozen=True):
    """One thing that is wrong now."""

    code: str
    """The kind of alert that tells of it, a cause that fails `/readyz`, or one of `no_data`,
    `data_lost`, `catching_up`, `clock_skew`, `broker_restart_needed`, `replica_offline`,
    `replica_lagging`, `stream_nearly_full` and `daemon_stuck`."""
    severity: Severity
    """`critical` if it stops data from arriving, `warning`, or `info`, which is no fault."""
    subject: str
    """The broker, source, file or satellite that it is about."""
    cause: str
    """What is wrong. It names its subject, so that it can be shown alone."""
    cure: str
    """What to do."""
    headline: Headline
    """The headline that it gives, if it is the gravest. Only an `info` may give Live."""
    archival: bool = False
    """It is about old data."""
    unready: bool = False
    """It fails this replica's `/readyz`. A source outage or an alert never does."""
    alert_key: str | None = None
    """The key of the alert that tells of it, or will if it lasts. `dstec silence` takes it."""

    @property
    def sentence(self) -> str:
        """The cause and the cure."""
        stop = "" if self.cause.endswith((".", "?")) else "."
        return f"{self.cause}{stop} {self.cure}".rstrip()
