"""A deterministic simulation of an archive that is followed for months. See docs/faults.md."""
