"""The live page and the daemon's API."""
