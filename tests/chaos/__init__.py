"""The fault suite: `make chaos`. docs/faults.md describes it."""
