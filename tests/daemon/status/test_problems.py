"""The exit code, the JSON and the page's header all follow from one list of problems."""

from datetime import date
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from dstec.config import KINDS, NEWS_KINDS
from dstec.daemon.sources.source import BlockedError, SourceTracker
from dstec.daemon.status.problems import Headline, Problem, is_well
from dstec.daemon.status.report import status_of
from dstec.extras.web.view import header_of
from dstec.formats.checkpoint import Offer
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.bus.stream import StreamInfo
from dstec.stream.state.alerts import AlertEntry
from dstec.stream.state.runners import SourceKind, Unfetched
from tests.daemon.alerts.world import DAY, HOUR, SOURCE, START, World


@pytest.fixture
def world():
    world = World(["H2C"])
    world.run(1.5)
    return world


def header(world):
    return SimpleNamespace(**header_of(world.status()))


def codes(world):
    return [problem.code for problem in world.status().problems]


def fail(world):
    world.health.failed("/", "HTTP 503", world.now)


def block(world):
    error = BlockedError("max_payload is too small")
    world.health.failed("/a.gz", str(error), world.now, error.code)


def fail_maps(world):
    world.healths.append(SourceTracker.start(SourceKind.MAP_FOLDER, "/maps", START))
    world.healths[-1].failed("/maps", "Permission denied", world.now)


def refuse(world):
    world.put(1, satellite="JA3", records=0, coverage=[], refused_since=world.now, problem="no")


def withhold(world):
    held = Offer(SOURCE, "a", "a.gz", "digest", None, world.now, passed_over="older", withheld=True)
    world.put(0, offers=[held])


def misname(world):
    world.health.ignore("/", ["h2c_day265.dstec"])


def leave_a_gap(world):
    world.put(0, coverage_h=((0, 5), (9, 24)))


def reject_rows(world):
    world.put(0, rejections={"bad_number": 50})


def leave_unfetched(world):
    days = date(2025, 1, 1), date(2025, 1, 9)
    world.health.unfetched = [Unfetched("NRT", *days, 9, "too old", "Run dstec backfill.")]


@pytest.mark.parametrize(
    ("harm", "code", "headline", "tone", "state", "words"),
    [
        (fail, "source_down", "Source failing", "bad", "source_failing", "HTTP 503"),
        (block, "file_blocked", "File blocked", "bad", "source_failing", "max_payload"),
        (fail_maps, "source_down", "Degraded", "warn", "live", "Permission denied"),
        (refuse, "bad_file", "Data missing", "warn", "late", "Fetch it again"),
        (withhold, "file_withheld", "Data missing", "warn", "late", "dstec republish"),
        (misname, "files_ignored", "Data missing", "warn", "late", "h2c_day265.dstec"),
        (leave_a_gap, "data_gap", "Data missing", "warn", "live", "H2C"),
        (reject_rows, "low_quality", "Degraded", "warn", "live", "rejected"),
        (leave_unfetched, "not_fetched", "Data missing", "warn", "live", "9 NRT files"),
    ],
)
def test_a_fault_is_one_problem_before_and_after_its_alert(
    world, harm, code, headline, tone, state, words
):
    assert (header(world).state, header(world).tone, codes(world)) == ("Live", "good", [])
    harm(world)
    for later in (0, HOUR):
        world.look(later)
        status, shown = world.status(), header(world)
        assert (codes(world), status.state, is_well(status.problems)) == ([code], state, False)
        assert (shown.state, shown.tone, words in shown.notices[0]["text"]) == (
            headline,
            tone,
            True,
        )
        assert status.problems[0].cure
        assert status.problems[0].unready == (harm is block)


def test_a_file_that_is_blocked_on_another_replica_leaves_this_one_ready(world):
    block(world)
    world.look(own=frozenset())
    (problem,) = world.status().problems
    assert (problem.code, problem.unready) == ("file_blocked", False)


@pytest.mark.parametrize("kind", KINDS)
def test_every_alert_is_a_fault_unless_it_is_news(world, kind):
    now = utc(world.now)
    fields = {"kind": kind, "key": "a", "state": "firing", "severity": "info", "summary": "A."}
    alert = Alert(**fields, start=now, end=None, time_utc=now)
    for archival in (False, True):
        world.context.state.entries = [AlertEntry(replace(alert, archival=archival), "")]
        problems = world.status().problems
        assert (is_well(problems), not problems) == (kind in NEWS_KINDS,) * 2
    assert is_well(problems, live_only=True)


def test_a_feed_is_late_while_its_alert_is_held_back(world):
    assert world.look(3 * DAY, catching_up=True) == []
    assert (codes(world), header(world).state) == (["feed_silent"], "Late")
    assert not is_well(world.status().problems)


def test_a_kind_that_is_off_leaves_the_exit_code_and_is_still_not_green():
    world = World(["H2C"], off=("source_down",))
    world.run(1)
    fail(world)
    world.look(HOUR)
    assert (is_well(world.status().problems), header(world).state) == (True, "Source failing")


@pytest.mark.parametrize("folder", ["/drop", f"{SOURCE}/2025/349"])
def test_a_refused_file_outlasts_its_alert_until_it_is_taken_away(folder):
    world = World([], folder.removesuffix("/2025/349"))
    world.put(0, file="a.gz", refused_since=START, problem="line 3: no")
    world.health.found_in(folder, {f"{folder}/a.gz"})
    world.look()
    assert world.look(4 * DAY) == [("bad_file", "resolved")]
    assert codes(world) == ["bad_file"]
    world.health.found_in(folder, set())
    world.look()
    assert (codes(world), world.status().files) == ([], [])


def test_taking_a_bad_file_away_resolves_its_alert():
    world = World([], "/drop")
    world.put(0, file="a.gz", refused_since=START, problem="line 3: no")
    assert world.look() == [("bad_file", "firing")]
    world.health.found_in("/drop", set())
    assert (world.look(2), codes(world)) == ([("bad_file", "resolved")], [])


def test_nothing_is_called_empty_or_silent_while_the_stream_cannot_be_read(world):
    down = Problem("disconnected", "critical", "nats", "Down.", "", Headline.BROKER_DOWN)
    later = replace(world.context, now=world.now + DAY)
    assert status_of(later, None, [down]).problems == [down]
    empty = World([], "/drop")
    empty.look()
    assert status_of(replace(empty.context, is_read=False), None).problems == []
    assert "Put a dSTEC file in /drop, named as " in empty.status().problems[0].cure


def test_an_empty_stream_is_not_green_and_no_fault_yet():
    world = World([], "/drop")
    world.look()
    shown = header(world)
    assert (shown.state, shown.tone, "/drop" in shown.notices[0]["text"]) == (
        "No data yet",
        "warn",
        True,
    )
    assert is_well(world.status().problems)


def test_a_broker_that_needs_a_restart_is_told_and_is_no_fault(world):
    stream = StreamInfo("", False, 0, 0, 0, restart_advice="restart each NATS server")
    status = status_of(world.context, stream)
    shown = SimpleNamespace(**header_of(status))
    assert (shown.state, is_well(status.problems)) == ("Live", True)
    assert shown.notices[0]["text"].startswith("Restart each NATS server")


@pytest.mark.parametrize(("stop_s", "found"), [(HOUR / 2, ["catching_up"]), (400, [])])
def test_a_daemon_that_was_missed_is_not_well_until_it_has_caught_up(world, stop_s, found):
    world.restart()
    world.look(stop_s, catching_up=True)
    assert (codes(world), is_well(world.status().problems)) == (found, not found)
    world.look(2)
    assert codes(world) == []
