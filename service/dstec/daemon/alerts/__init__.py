"""Alerts: rules with no I/O and the clock as an argument, their state, and notifiers."""
