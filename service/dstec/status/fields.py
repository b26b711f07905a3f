"""What `dstec status --json` and /api/status hold."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from dstec.alerts.missing import Reason
from dstec.messages import Activity, Alert
from dstec.status.problems import FeedState, Headline, Problem

StreamState = Literal["live", "late", "history", "no_data", "source_failing", "stopped"]


class Expectation(Struct, frozen=True):
    """When a live NRT feed should deliver, and the thresholds that it is held to."""

    cadence: Literal["daily", "growing", "unknown"]
    every_s: float | None  # The usual time between deliveries.
    lag_s: float  # The usual age of a delivery's newest record.
    next_due: datetime | None
    silent_at: datetime  # When feed_silent fires if nothing comes.
    silent_after_s: float
    late_after_s: float


class SatelliteStatus(Struct, frozen=True):
    """One product of one satellite. Counts are over every file that the stream has taken."""

    satellite: str
    product: str
    newest: datetime | None
    age_s: float | None
    last_arrival: datetime | None
    files: int
    records: int
    arcs: int
    flags: dict[str, int]
    rejections: dict[str, int]
    alerts: list[str]
    state: FeedState = "history"
    expected: Expectation | None = None


class SourceStatus(Struct, frozen=True):
    """A `SourceState` under its public field names. It is only shown, and never judged."""

    source: str
    polls: int
    errors: int
    failing: list[str]  # The causes, while any part of it fails.
    last_success: datetime | None = None
    last_error: str | None = None
    last_error_time: datetime | None = None
    has_given_files: bool = False


class FileProblem(Struct, frozen=True):
    """A file that a source holds, or held, and that the stream does not have as it is."""

    file: str
    source: str
    problem: Reason
    since: datetime
    cause: str
    cure: str
    archival: bool


class SilenceStatus(Struct, frozen=True):
    """A silence that is in force. With no key, it covers every alert of its kind."""

    kind: str
    key: str | None
    until: datetime
    why: str


class Ionosphere(Struct, frozen=True):
    """The newest activity outside the tropics, with its age, and the newest of every zone."""

    level: str = "unknown"
    activity: float | None = None
    time_utc: datetime | None = None
    age_s: float | None = None
    zones: list[Activity] = []


class Status(Struct, frozen=True):
    """The whole stream at one moment. `state` and `headline` follow from `problems`."""

    time_utc: datetime
    simulated: bool
    stream_bytes: int
    stream_limit_bytes: int
    satellites: list[SatelliteStatus]
    alerts: list[Alert]
    state: StreamState = "no_data"
    sources: list[SourceStatus] = []
    files: list[FileProblem] = []  # The gravest first, and no more than a hundred.
    files_left_out: int = 0
    silences: list[SilenceStatus] = []
    daemons: int = 0  # How many are running.
    unraised: list[Alert] = []  # What is due, while no daemon runs to raise it.
    headline: Headline = Headline.NO_DATA
    problems: list[Problem] = []  # The gravest first.
    ionosphere: Ionosphere = Ionosphere()
    producer: str = "CAS"
