"""The daemon's HTTP port: probes, metrics, status, and the live page."""
