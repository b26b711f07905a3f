"""The daemon's work on maps."""
