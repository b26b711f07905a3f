"""The problems of the broker and the stream, and of one replica's own work. No I/O."""

from collections.abc import Iterable, Iterator, Sequence
from typing import get_args

from dstec.daemon.clock import SKEW_CURE, ClockWatch
from dstec.daemon.status.problem import Headline, Problem
from dstec.errors import BrokerError
from dstec.formats.parsing.names import FileName, listed
from dstec.stream.bus.connection import Bus, OutageCode, outage_code_of
from dstec.stream.bus.stream import StreamInfo

# The codes that can fail /readyz, which are the labels of the metric dstec_problem.
UNREADY_CODES = ("disconnected", "stream_unavailable", *get_args(OutageCode), "commit_failing")
_NEARLY_FULL = 0.85


def broker_problems(
    bus: Bus, stream_failure: BrokerError | None, commit_failures: Iterable[BrokerError]
) -> list[Problem]:
    """Why a replica cannot read or write the stream. Those with a known cure come first."""

    def problem(code: str, headline: Headline, cause: str, cure: str) -> Problem:
        return Problem(code, "critical", bus.label, cause, cure, headline, unready=True)

    if not bus.connected:
        if bus.own_server and not bus.own_server.has_room:
            advice = bus.own_server.disk_advice
            return [problem("disk_full", Headline.BROKER_DOWN, advice, _RESUMES)]
        cause = f"cannot connect to NATS at {bus.label}: {bus.last_errors}"
        cure = "Check that the server runs, and that nats.url names it."
        cause = f"the broker is not answering: {cause}"
        return [problem("disconnected", Headline.BROKER_DOWN, cause, cure)]
    found = []
    by_code = {
        outage_code_of(error): error for error in (stream_failure, *commit_failures) if error
    }
    for code, error in by_code.items():
        if code:
            blocked = code == "file_blocked"
            headline = Headline.FILE_BLOCKED if blocked else Headline.CANNOT_PUBLISH
            found.append(problem(code, headline, str(error), UNBLOCK_CURE if blocked else _RESUMES))
    if stream_failure and not outage_code_of(stream_failure):
        cause = f"the stream is not available ({stream_failure})"
        cure = (
            "If this lasts, check that JetStream is on, and that most servers of a cluster can "
            "reach each other."
        )
        headline = Headline.CANNOT_PUBLISH if found else Headline.BROKER_DOWN
        found.append(problem("stream_unavailable", headline, cause, cure))
    elif unknown := by_code.get(None):
        cause, cure = f"commits are failing ({unknown})", "See the broker's log."
        found.append(problem("commit_failing", Headline.CANNOT_PUBLISH, cause, cure))
    return found


_RESUMES = "Once that is done, the daemon goes on by itself."
UNBLOCK_CURE = "Other files go on. Mend that cause, or take the file away."
_LOSS_CURE = (
    "Check its disk. Then run dstec backfill {days}, with --remote or --drop for a source that has "
    "these files. If the broker came back empty and no source has them, add --dismiss."
)


STARTING = Problem(
    code="stream_unavailable",
    severity="warning",
    subject="daemon",
    cause="the daemon has not read the stream yet",
    cure="If this lasts, see its log.",
    headline=Headline.STARTING,
    unready=True,
)
STUCK = Problem(
    code="daemon_stuck",
    severity="critical",
    subject="daemon",
    cause="the alert loop has stopped turning",
    cure="Restart the daemon.",
    headline=Headline.STOPPED,
)


def clock_problems(clock: ClockWatch) -> Iterator[Problem]:
    """The problem of a clock that disagrees with the broker's. It is an info, as data flows."""
    if clock.warning:
        yield Problem("clock_skew", "info", "clock", clock.warning, SKEW_CURE, Headline.LIVE)


# The problems of the stream, which are the same wherever they are asked for.


def stream_problems(stream: StreamInfo) -> Iterator[Problem]:
    """What the stream's own info shows: a copy that is offline or behind, or little room left.

    None of these fails a probe, since data still flows.
    """
    current = sum(each.state == "current" for each in stream.replicas)
    copies = f"{current} of {len(stream.replicas)} copies are current"
    for each in stream.replicas:
        if each.state == "offline":
            cause = f"The stream's copy on the NATS server {each.server} is offline: {copies}."
            cure = "Bring that server back. The stream stops unless most of its copies are online."
        elif each.state == "lagging":
            cause = (
                f"The stream's copy on the NATS server {each.server} is {each.lag:,} writes "
                f"behind: {copies}."
            )
            cure = "It catches up by itself after a restart. If not, check its disk and network."
        else:
            continue
        yield Problem(
            f"replica_{each.state}", "warning", each.server, cause, cure, Headline.DEGRADED
        )
    if 0 < _NEARLY_FULL * stream.limit_bytes < stream.size_bytes:
        cause = (
            f"The stream is {stream.size_bytes / stream.limit_bytes:.0%} full, and will refuse "
            f"new data at {stream.limit_bytes:,} bytes."
        )
        cure = "Raise nats.max_bytes if the broker's disk has room, or shorten nats.retention."
        yield Problem("stream_nearly_full", "warning", "stream", cause, cure, Headline.DEGRADED)
    if stream.restart_advice:  # It is an info, as no data is missing.
        cure = "Do that once no replica of release 1.1.0 is left."
        yield Problem(
            "broker_restart_needed", "info", "broker", stream.restart_advice, cure, Headline.LIVE
        )


def loss_problems(lost: Sequence[FileName]) -> list[Problem]:
    """One problem for each run of days that the broker has lost messages of. `lost` is in order."""
    runs: list[list[FileName]] = []
    for name in lost:
        if not runs or (name.day - runs[-1][-1].day).days > 1:
            runs.append([])
        runs[-1].append(name)
    return [
        Problem(
            code="data_lost",
            severity="critical",
            subject="stream",
            cause=f"The broker has lost data that it had stored, of {listed(names)}.",
            cure=_LOSS_CURE.format(days=f"--from {names[0].day} --to {names[-1].day}"),
            headline=Headline.DATA_LOST,
        )
        for names in runs
    ]
