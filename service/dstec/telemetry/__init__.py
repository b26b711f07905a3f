"""Logs, metrics, the probes, and the watch on the clock."""
