"""tests/frozen never changes, so the internal modules that it imports keep their names here."""

import sys

from dstec.client import schema
from dstec.telemetry import metrics, status

sys.modules.update({"dstec.metrics": metrics, "dstec.schema": schema, "dstec.status": status})
