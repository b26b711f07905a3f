"""Counters that start at zero, and count each thing once."""

import re
import time

from msgspec.structs import replace

from dstec.daemon.ingest.pipeline import Pipeline
from dstec.daemon.metrics import Metrics
from dstec.formats.arcs.transition import Policy
from dstec.formats.ionosphere.sites import SiteTable
from dstec.stream.state.tables import Statuses
from tests.daemon.ingest.test_pipeline import gone, version
from tests.support.files import ROOT, ROWS, example_on, today


def replica(bus):
    metrics = Metrics()
    return Pipeline(bus, Policy(SiteTable()), metrics, 86_400), metrics.registry.get_sample_value


def test_each_documented_flag_and_reason_has_a_counter_at_zero():
    value, page = Metrics().registry.get_sample_value, (ROOT / "docs/format.md").read_text()
    for heading, metric, label in (
        ("## Rejected rows", "dstec_rejections_total", "reason"),
        ("## Flags", "dstec_flags_total", "flag"),
    ):
        cells = re.findall(r"^\| (`.*?) \|", page.split(heading)[1].split("\n## ")[0], re.M)
        assert {value(metric, {label: it}) for it in re.findall(r"\w+", " ".join(cells))} == {0}
    assert value("dstec_records_total", {"product": "NRT", "satellite": "JA3"}) == 0


async def test_a_rejected_row_counts_once_on_any_replica_and_the_first_are_stored(bus):
    replicas = [replica(bus), replica(bus)]
    for turn, (bad, good) in enumerate([(1, 10), (1, 20), (7, 30), (7, 37)]):
        data = example_on(today(), [ROWS[0], *["not a row"] * bad, *ROWS[1:good]])
        await replicas[turn % 2][0].take(version(today(), data), gone)
    counts = [value("dstec_rejections_total", {"reason": "column_count"}) for _, value in replicas]
    assert counts == [7, 0]
    (status,) = await Statuses(bus).refresh()
    assert [(it.line, it.reason) for it in status.rejected_lines] == [
        (line, "column_count") for line in range(8, 13)
    ]


async def test_a_file_that_was_there_at_the_start_gives_no_latency(bus):
    pipeline, value = replica(bus)
    for rows, appeared, count in ((10, time.time() - 3600, 0), (20, time.time(), 1)):
        found = version(today(), example_on(today(), ROWS[:rows]))
        await pipeline.take(replace(found, modified=appeared, appeared=appeared), gone)
        assert value("dstec_detection_latency_seconds_count") == count
        assert value("dstec_commit_latency_seconds_count") == count
