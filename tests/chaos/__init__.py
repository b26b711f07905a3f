"""The fault suite: `make chaos`. docs/performance.md describes it."""
