"""A command's Prometheus metrics. A gauge is declared together with the function that reads it."""

from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector

# One value, or one for each label or tuple of labels. None leaves a series out.
Reading = Callable[[], float | Mapping[Any, float | None] | None]


class Registry(CollectorRegistry):
    """The metrics whose names begin with `prefix`, and those of the process."""

    def __init__(self, prefix: str = "dstec") -> None:
        super().__init__()
        ProcessCollector(registry=self)
        self._prefix = prefix
        self._readings: dict[Counter | Gauge, Reading] = {}

    def counter(self, name: str, text: str, **labels: Iterable[str]) -> Counter:
        """Add a counter, with a series at 0 for each label value that can be foreseen."""
        made = Counter(f"{self._prefix}_{name}", text, labels, registry=self)
        for values in product(*labels.values()) if labels else ():
            made.labels(*values)
        return made

    def gauge(self, name: str, text: str, read: Reading, *labels: str) -> None:
        self._readings[Gauge(f"{self._prefix}_{name}", text, labels, registry=self)] = read

    def total(self, name: str, text: str, read: Reading, *labels: str) -> None:
        """Add a counter whose count is kept elsewhere."""
        self._readings[self.counter(name, text, **dict.fromkeys(labels, ()))] = read

    def update(self) -> None:
        """Read each gauge and total. Call it on the event loop, before a scrape."""
        for metric, read in self._readings.items():
            if isinstance(found := read(), Mapping):
                metric.clear()
                for key, value in found.items():
                    if value is not None:
                        metric.labels(*key if isinstance(key, tuple) else [key]).inc(value)
            elif isinstance(metric, Counter):
                metric.reset()
                metric.inc(found or 0)
            elif found is not None:
                metric.set(found)
