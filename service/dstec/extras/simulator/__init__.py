"""Simulated DORIS data, for the demo, the tests and the benchmark. None of it is measured."""
