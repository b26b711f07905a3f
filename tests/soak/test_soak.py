"""A few seeds, proof that each check can fail, and the faults that the simulation has found."""

import os
import subprocess
import sys
from datetime import date

import msgspec
import pytest

from dstec.daemon.alerts import inhibition, lifecycle, rhythm
from dstec.daemon.sources.archive import schedule
from dstec.daemon.status import problems
from dstec.stream.state import archives
from tests.soak.history import FAULTS, HARMLESS, Event, History, history_of
from tests.soak.real import run_really
from tests.soak.run import shrink, simulate
from tests.support.files import ROOT

H2C, BOTH = ("H2C",), ("H2C", "JA3")


def history(*events, days=24, **habits):
    """Two daily satellites over a leap year's end, unless `habits` differ."""
    usual = {"lags_h": {"H2C": 1, "JA3": 2}, "poll_h": 6, "fin_poll_h": 6}
    return History(1, date(2024, 12, 20), days, events=events, **usual | habits)


def pages_of(result):
    assert not result.check, result.failure
    return [kind for _, kind, _ in result.pages]


@pytest.mark.parametrize("seed", [27, 151, 160, 219])
def test_every_check_holds_through_a_seeded_history(seed):
    result = simulate(history_of(seed))
    assert not result.check, result.failure
    assert result.counts["versions"] > 100


def test_seeds_mix_all_that_an_archive_and_a_daemon_can_do():
    histories = list(map(history_of, range(200)))
    assert min(each.days for each in histories) >= 120
    assert {event.kind for each in histories for event in each.events} == {*FAULTS, *HARMLESS}
    assert any(all(event.kind in HARMLESS for event in each.events) for each in histories)
    assert any(each.first_day < date(2024, 12, 31) < each.date(each.days) for each in histories)
    assert {each.replicas for each in histories} == {1, 2}
    assert {each.products for each in histories} == {("NRT",), ("NRT", "FIN")}
    assert {each.every_h for each in histories} >= {4, 6, 12, 24}


def test_a_replay_tells_the_same_story_whatever_the_hash_seed(tmp_path):
    events = Event("corrupt", 5, 2, BOTH, after=2), Event("outage", 11, 2)
    (tmp_path / "history.json").write_bytes(msgspec.json.encode(history(*events, replicas=2)))
    command = [sys.executable, "-m", "tests.soak", "--replay", tmp_path / "history.json"]
    first, second = (
        subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": each})
        for each in "12"
    )
    assert first == second
    assert first.count(b"firing (PAGE)") == 2


# Each check fails when the rule behind it is broken.


def looks_at_old_days_too_seldom(patch):
    patch.setattr(schedule, "_RECENT_FIN_POLLS", 600)


def hides_what_is_left_unfetched(patch):
    patch.setattr(archives.Progress, "undismissed", lambda self: [])


def seems_well_while_it_catches_up(patch):
    patch.setattr(problems, "_waits", lambda context: ())


def never_pages(patch):
    patch.setattr(lifecycle._Step, "_is_due", lambda *arguments: False)


def groups_nothing(patch):
    patch.setattr(inhibition, "INHIBITIONS", ())


def expects_a_day_every_twelve_hours(patch):
    patch.setattr(rhythm, "_period", lambda *arguments: ("daily", 43_200, 64_800))


def never_resolves(patch):
    patch.setattr(lifecycle._Step, "_review", lambda *arguments, **keywords: None)


@pytest.mark.parametrize(
    ("check", "event", "break_rule"),
    [
        (1, Event("reprocessed", 12, 3, BOTH, back=10), looks_at_old_days_too_seldom),
        (1, Event("long_stop", 3, 12), hides_what_is_left_unfetched),
        (1, Event("long_stop", 3, 12), seems_well_while_it_catches_up),
        (2, Event("spoilt", 8.2, 1, H2C, after=3, back=1), never_pages),
        (2, Event("corrupt", 8, 2, BOTH, after=2), groups_nothing),
        (3, Event("restart", 8), expects_a_day_every_twelve_hours),
        (4, Event("outage", 8, 1), never_resolves),
    ],
)
def test_a_check_fails_when_its_rule_is_broken(check, event, break_rule, monkeypatch):
    tried = history(event, catch_up_days=3)
    assert simulate(tried).failure == ""
    break_rule(monkeypatch)
    assert simulate(tried).check == check


def test_a_failure_shrinks_to_the_event_that_causes_it(monkeypatch):
    never_resolves(monkeypatch)
    outage = Event("outage", 5, 1)
    others = Event("stop", 2, 1), Event("reprocessed", 3, 1, BOTH, back=3), Event("kill", 20, 1)
    shrunk = shrink(simulate(history(*others, outage))).history
    assert shrunk.events == (outage,)
    assert shrunk.days < 15


# Faults that the simulation has found, each in a shrunk history.


@pytest.mark.parametrize(
    ("events", "habits", "first_page"),
    [
        pytest.param(
            [Event("slip", 5.5, 9, H2C, after=3)], {}, "feed_silent", id="slips_and_stays_late"
        ),
        pytest.param(
            [Event("slip", 4.5, 8, H2C, after=4)],
            {"lags_h": {"H2C": 111, "JA3": 1}, "nrt_days": 5, "fin_poll_h": 12, "poll_h": 2},
            "feed_silent",
            id="slow_polls_outside_the_window_are_no_silence",
        ),
        pytest.param(
            [Event("stall", 4.31, 2, BOTH)],
            {"every_h": 4, "lags_h": {"H2C": 3.9, "JA3": 3}, "poll_h": 0.5, "days": 5},
            "feed_silent",
            id="a_stall_begins_between_two_satellites_deliveries",
        ),
        pytest.param(
            [Event("slip", 5.24, 12, ("CS2", *BOTH), after=1.27)],
            {"lags_h": {"CS2": 50.1, "H2C": 30.6, "JA3": 30.6}, "start_h": 9.2, "fin_poll_h": 12},
            "feed_silent",
            id="a_short_slip_of_satellites_with_different_lags",
        ),
        pytest.param(
            [Event("outage", 4.1, 5)],
            {"lags_h": {"H2C": 10}, "poll_h": 4, "days": 11},
            "source_down",
            id="outage_ends_day_by_day",
        ),
        pytest.param(
            [Event("skipped", 5, 1, BOTH)],
            {"lags_h": {"H2C": 1, "JA3": 22}},
            "feed_silent",
            id="skipped_day_of_satellites_with_different_lags",
        ),
        pytest.param(
            [Event("slip", 4.43, 12, H2C, after=5.48)],
            {"every_h": 4, "poll_h": 1, "fin_poll_h": 12, "start_h": 3, "days": 16},
            "feed_silent",
            id="a_late_satellites_file_still_grows",
        ),
        pytest.param(
            [Event("outage", 3, 1), Event("restart", 4.4, 9)],
            {},
            "source_down",
            id="restarts_do_not_keep_an_outage_firing",
        ),
        pytest.param(
            [Event("stop", 2, 4), Event("stop", 7, 4), Event("stall", 13, 9, H2C, "FIN")],
            {"lags_h": {"H2C": 1}, "fin_lag_days": 5, "fin_days": 7, "days": 20},
            "feed_silent",
            id="a_stopped_daemon_is_not_the_rhythm_of_fin",
        ),
        pytest.param(
            [Event("skipped", 5, 1, H2C), Event("stall", 6.2, 5.4, H2C)],
            {"lags_h": {"H2C": 10}, "poll_h": 3, "fin_poll_h": 4, "days": 20},
            "feed_silent",
            id="a_stall_hides_the_hole_before_it",
        ),
    ],
)
def test_a_cause_pages_as_what_it_is_and_at_most_three_times(events, habits, first_page):
    assert pages_of(simulate(history(*events, **{"days": 14} | habits)))[0] == first_page


def test_a_healthy_feed_in_long_pieces_does_not_page_at_its_first_start():
    habits = {"lags_h": {"H2C": 31}, "every_h": 12, "poll_h": 3, "start_h": 23}
    assert pages_of(simulate(history(days=5, **habits))) == []


def test_a_feed_that_grows_outside_the_window_pages_no_gap():
    slip = Event("slip", 3.07, 24, H2C, after=3.06)
    habits = {"lags_h": {"H2C": 9.2, "JA3": 10.9}, "every_h": 12, "poll_h": 3, "fin_poll_h": 12}
    assert pages_of(simulate(history(slip, **habits))) == ["feed_silent", "feed_late"]


def test_a_backfill_after_a_long_stop_is_no_late_delivery():
    events = Event("long_stop", 5, 12), Event("retired", 7, 0, ("JA3",))
    assert "feed_late" not in pages_of(simulate(history(*events, catch_up_days=1, days=20)))


# The same checks, with a real broker and HTTP server.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("events", "habits", "pages"),
    [
        ([Event("outage", 3, 1.7), Event("reprocessed", 7, 2, H2C, back=8)], {}, ["source_down"]),
        ([Event("cut", 2, 1, H2C, after=2), Event("kill", 6, 1)], {"replicas": 2}, ["bad_file"]),
        ([Event("long_stop", 1, 7)], {"catch_up_days": 1}, ["not_fetched"]),
    ],
)
def test_every_check_holds_with_real_servers(events, habits, pages, broker):
    result = run_really(history(*events, days=12, lags_h={"H2C": 1}, **habits), broker.url)
    assert pages_of(result) == pages
    assert result.counts["versions"] > 10
