"""The demo's simulated storm, by the real measure."""

from datetime import UTC, datetime, timedelta

import dstec
from dstec.extras.replay.demo import HISTORY_S, STORM_S, demo_day
from dstec.formats.parsing.names import FileName
from tests.support.files import put


def test_the_demo_is_quiet_for_a_day_and_has_a_storm_once_it_has_caught_up(tmp_path):
    start = datetime(2026, 7, 9, 0, 25, tzinfo=UTC)
    started = start.timestamp()
    for satellite in ("H2C", "S3A"):
        for back in range(4):
            name = FileName(start.date() - timedelta(back), "NRT", satellite)
            day, elapsed_s = demo_day(name, started), started - name.start_unix_s
            rows = day.rows(elapsed_s, without=[(0, elapsed_s - HISTORY_S)])
            put(tmp_path, name.spelt(), day.gzipped(rows, level=1))
    table = dstec.dataframe(tmp_path, "activity")
    levels = table[table.zone == "extratropical"].set_index("time_utc").level
    onset = start - timedelta(seconds=STORM_S)
    assert set(levels[start - timedelta(1) : onset]) == {"quiet"}
    assert levels.iloc[-1] == "storm"
