import pytest
from structlog.testing import capture_logs

from dstec.daemon.alerts.clocks import ClockWatch


@pytest.mark.parametrize(("ahead_s", "words"), [(10_800, "3.0 h ahead of"), (-60, "60 s behind")])
def test_skew_is_logged_once_and_so_is_its_end(ahead_s, words):
    watch = ClockWatch(lambda: 1e9, lambda: 0)
    with capture_logs() as logs:
        for broker_time in (1e9, 1e9 - ahead_s, 1e9 - ahead_s, 1e9):
            watch.compare(broker_time, took_s=0.01)
    assert [each["event"] for each in logs] == ["clock_skew", "clock_skew_ended"]
    assert (words in logs[0]["cause"], watch.warning) == (True, None)


def test_a_slow_answer_is_not_skew():
    watch = ClockWatch(lambda: 1e9, lambda: 0)
    watch.compare(1e9 - 100, took_s=101)
    assert (watch.skew_s, watch.warning) == (0, None)


def test_a_jump_is_counted_and_a_long_pause_is_not():
    now = {"wall": 1e9, "steady": 0}
    watch = ClockWatch(lambda: now["wall"], lambda: now["steady"])
    with capture_logs() as logs:
        for wall_s, steady_s in ((600, 600), (-3599, 1), (1, 1)):
            now = {"wall": now["wall"] + wall_s, "steady": now["steady"] + steady_s}
            watch.look_for_jump()
    assert (watch.jumps, [each["by_s"] for each in logs]) == (1, [-3600])
