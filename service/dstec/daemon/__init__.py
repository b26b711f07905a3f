"""Wires the parts together for `dstec run`."""
