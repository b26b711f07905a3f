"""Simulated RINEX and orbits. `python -m dstec.simulator.raw DIR` writes an example."""

import sys
from pathlib import Path

from dstec.extras.simulator.raw import SimulatedRinex, sp3_text, write_example

__all__ = ["SimulatedRinex", "sp3_text"]

if __name__ == "__main__":
    write_example(Path(*sys.argv[1:2]))
