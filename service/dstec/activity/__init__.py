"""Ionospheric activity on the stream."""
