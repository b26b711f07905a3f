"""Whose thresholds hold, and who may speak of which source."""

from msgspec.structs import replace

from dstec.config import AlertSettings
from dstec.daemon.alerts import replicas
from dstec.daemon.alerts.index import StatusIndex
from dstec.daemon.sources.source import SourceTracker
from dstec.stream.state.runners import Polling, Runners
from tests.daemon.alerts.world import DAY, HOUR, MINUTE, START, World

TUNED = AlertSettings(gap_after=7200.0, silent_after=30.0 * HOUR, off=("feed_late",))
OWN = AlertSettings(gap_after=60.0)


def sign_in(runners, health, settings, now=START, daemon=False):
    heartbeat = replicas.Heartbeat(daemon, Polling())
    heartbeat.observe([health], runners, StatusIndex(OWN), now)
    heartbeat.sign_in(runners, settings, now)
    return heartbeat


def test_a_one_off_takes_a_running_daemons_thresholds_and_fills_in_from_a_stopped_ones():
    runners = Runners()
    daemon = sign_in(runners, SourceTracker("/a", START), TUNED, daemon=True)
    assert replicas.thresholds_in_force(runners, OWN, ["/a"], START) == TUNED
    daemon.sign_out(runners, START)
    for _ in range(2):
        found = replicas.thresholds_in_force(runners, OWN, ["/a"], START)
        assert found == replace(TUNED, gap_after=60)
        sign_in(runners, SourceTracker("/a", START), found)


def test_a_stream_run_by_cron_follows_its_own_settings_and_lends_them_to_strangers():
    runners = Runners()
    sign_in(runners, SourceTracker("/cron", START), TUNED)
    for later in (1, 2):
        found = replicas.thresholds_in_force(runners, AlertSettings(), ["/other"], START + later)
        assert found == TUNED
        sign_in(runners, SourceTracker("/other", START), found, START + later)
    assert replicas.thresholds_in_force(runners, OWN, ["/cron"], START + 3) == OWN


def test_a_failure_lasts_from_one_run_to_the_next():
    runners = Runners()
    for now in (START, START + HOUR):
        health = SourceTracker("/a", now)
        health.failed("/a", "gone", now)
        (source,) = sign_in(runners, health, OWN, now).sources
    assert (source.failing_since, source.since) == (START, START)


def test_an_idle_daemon_writes_only_its_heartbeat_and_an_error_at_once():
    runners, health, writes = Runners(), SourceTracker("/a", START), 0
    daemon = replicas.Heartbeat(daemon=True, polling=Polling())
    for second in range(0, HOUR, 2):
        health.worked("/a", START + second)
        daemon.observe([health], runners, StatusIndex(OWN), START + second)
        writes += daemon.sign_in(runners, OWN, START + second)
    health.failed("/a", "gone", START + second)
    daemon.observe([health], runners, StatusIndex(OWN), START + second)
    assert (writes, daemon.sign_in(runners, OWN, START + second)) == (30, True)


def test_a_daemon_that_was_killed_is_missed_even_if_its_clock_was_ahead():
    for ahead_s in (0, DAY):
        runners = Runners()
        sign_in(runners, SourceTracker("/a", START), OWN, START + ahead_s, daemon=True)
        now = START + 11 * MINUTE
        world = World()
        world.look(11 * MINUTE, role="status", daemons=0)
        world.context = replace(world.context, stopped=replicas.stopped_daemon(runners, now))
        status = world.status()
        assert (status.state, [it.kind for it in status.unraised]) == (
            "stopped",
            ["daemon_stopped"],
        )


def test_a_one_off_neither_raises_nor_resolves_alerts_about_anothers_source():
    world = World(["H2C"])
    world.run(1)
    own, stranger = world.healths, [SourceTracker("/other", START)]
    stranger[0].files = 1

    def run_once(later, healths):
        world.healths = healths
        world.restart()
        return world.look(later, "once")

    world.runners.runners.clear()
    world.health.failed("/", "HTTP 503", world.now)
    assert run_once(0, own) + run_once(HOUR, stranger) == []
    assert run_once(0, own) == [("source_down", "firing")]
    world.health.worked("/", world.now)
    assert run_once(DAY, stranger) == []
    assert run_once(0, own) == [("source_down", "resolved")]
    assert run_once(DAY, stranger) == []
    assert run_once(0, own) == [("feed_silent", "firing")]
