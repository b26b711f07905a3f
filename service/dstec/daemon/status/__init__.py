"""The problems and the state of the stream, for `dstec status`, the probes and the page."""

from dstec.daemon.status.report import SatelliteStatus, Status

__all__ = ["SatelliteStatus", "Status"]
