"""The state of the stream and of a replica, for `dstec status`, the probes and the page."""

from dstec.status.fields import SatelliteStatus, Status

__all__ = ["SatelliteStatus", "Status"]
