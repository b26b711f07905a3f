"""Plumbing that knows nothing of DORIS: times, retries, files, logs and probes."""
