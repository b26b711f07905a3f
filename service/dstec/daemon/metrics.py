"""Prometheus metrics, and the periodic log line that repeats the main ones."""

import math
from collections import Counter as Tally
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain
from operator import attrgetter

from prometheus_client import Counter, Histogram, disable_created_metrics

from dstec.base.registry import Registry
from dstec.formats.arcs.transition import Run
from dstec.formats.parsing.checks import FLAGS
from dstec.formats.parsing.names import PRODUCTS, SATELLITE_NAMES
from dstec.formats.parsing.rows import REJECTION_REASONS
from dstec.messages import Arc, File, Record

_MAX_SATELLITES = 32  # They are named by files, which anyone may drop.
_LATENCY_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900, 3600)
_AGE_BUCKETS = tuple(60 * minutes for minutes in (1, 5, 15, 30, 60, 120, 180, 360, 720, 1440, 4320))
_FILE_OUTCOMES = ("accepted", "unchanged", "unfinished", "refused", "stale")


class Metrics:
    """A daemon's metrics. Those of its own work are counted here, and `gauges.py` adds the rest."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        registry = self.registry = Registry()
        counter = registry.counter

        def histogram(name: str, text: str, buckets: Sequence[float]) -> Histogram:
            return Histogram(f"dstec_{name}_seconds", text, buckets=buckets, registry=registry)

        feed: dict[str, Iterable[str]] = {"product": PRODUCTS, "satellite": SATELLITE_NAMES}
        self._records = counter("records", "Records published.", **feed)
        self._arcs = counter("arcs", "Arc messages published.", **feed)
        self._retractions = counter("retractions", "Arcs retracted.", **feed)
        self._revisions = counter("revisions", "Arcs published again as a new revision.", **feed)
        self._flags = counter("flags", "Flags on published records and arcs.", flag=FLAGS)
        self._rejections = counter(
            "rejections",
            "Rows rejected. A row counts once, however often its file grows.",
            reason=REJECTION_REASONS,
        )
        self.files = counter("files", "Versions of files, by outcome.", outcome=_FILE_OUTCOMES)
        self.commit_errors = counter(
            "commit_errors",
            "Commits that failed: fence if another replica was first, which is normal; "
            "broker if it is tried again; blocked if it needs you.",
            cause=("fence", "broker", "blocked"),
        )
        self.notifications = counter("notifications", "Tries to notify.", notifier=(), result=())
        self._histograms = {
            "detection_s": histogram(
                "detection_latency",
                "From a live file's modification to detection.",
                _LATENCY_BUCKETS,
            ),
            "commit_s": histogram(
                "commit_latency", "From a live file's detection to its commit.", _LATENCY_BUCKETS
            ),
            "data_age_s": histogram(
                "data_age", "The age of a live file's newest record, at commit.", _AGE_BUCKETS
            ),
        }
        self.loop_lag = histogram(
            "event_loop_lag", "How late a timer fires.", (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
        )

        self.published = Tally[str]()
        self._satellites = set(SATELLITE_NAMES)
        self._samples = {name: deque[float](maxlen=10_000) for name in self._histograms}
        self._period = {
            name: Tally[str]() for name in ("published", "files", "flags", "rejections")
        }

    def satellite_label(self, satellite: str) -> str:
        """The satellite's name, or "other" once there are too many to be labels."""
        if len(self._satellites) < _MAX_SATELLITES:
            self._satellites.add(satellite)
        return satellite if satellite in self._satellites else "other"

    def count_runs(self, runs: Iterable[Run]) -> None:
        """Count what one committed batch held."""
        flags: Tally[str] = Tally()
        for run in runs:
            first = run[0]
            feed = (first.product, self.satellite_label(first.satellite))
            if isinstance(first, Record):
                counter, kind = self._records, "records"
                flags.update(chain.from_iterable(map(attrgetter("flags"), run)))
            elif isinstance(first, Arc):
                counter, kind = self._arcs, "arcs"
                flags.update(set(first.flags).difference(*first.series.flags))
            else:
                counter, kind = self._retractions, "retractions"
            counter.labels(*feed).inc(len(run))
            self.published[kind] += len(run)
            self._period["published"][kind] += len(run)
        self._add(self._flags, "flags", flags)

    def count_rejections(self, counts: dict[str, int]) -> None:
        """Count newly rejected rows, by reason."""
        self._add(self._rejections, "rejections", counts)

    def count_file(self, file: File, commit_s: float, arrived_live: bool) -> None:
        """Count one version of a file, and its latencies if it arrived while the daemon ran."""
        self._add(self.files, "files", {file.outcome: 1})
        feed = (file.product, self.satellite_label(file.satellite))
        self._revisions.labels(*feed).inc(file.published.revisions)
        if arrived_live and not file.archival and file.published.records:
            values = (file.latency.detection, commit_s, file.latency.data_age)
            for name, value in zip(self._histograms, values, strict=True):
                if value is not None:
                    self._histograms[name].observe(max(0, value))
                    self._samples[name].append(value)

    def end_period(self) -> dict[str, object]:
        """Counts and latency percentiles since the last call."""
        summary: dict[str, object] = {name: dict(each) for name, each in self._period.items()}
        for name, samples in self._samples.items():
            ranked = sorted(samples)
            summary[name] = {
                f"p{rank}": ranked[math.ceil(len(ranked) * rank / 100) - 1]
                for rank in ((50, 90, 99) if ranked else ())
            }
            samples.clear()
        for tally in self._period.values():
            tally.clear()
        return summary

    def _add(self, counter: Counter, tally: str, counts: dict[str, int]) -> None:
        for label, count in counts.items():
            counter.labels(label).inc(count)
        self._period[tally].update(counts)
