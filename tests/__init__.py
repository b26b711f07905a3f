"""tests/frozen never changes, so the internal modules that it imports keep their names here."""

import sys

from dstec.telemetry import metrics

sys.modules["dstec.metrics"] = metrics
