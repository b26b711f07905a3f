"""Subscriptions to the stream, and the fold that keeps each arc's current revision."""
