"""Real parts for the tests, the fault suite and the benchmark."""
