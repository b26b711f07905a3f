"""Ionospheric activity: its measure, its messages and its alerts."""
