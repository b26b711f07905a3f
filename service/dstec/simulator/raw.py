"""Simulated RINEX and orbits. `python -m dstec.simulator.raw DIR` writes an example."""

from dstec.extras.simulator.raw import SimulatedRinex, main, sp3_text

__all__ = ["SimulatedRinex", "sp3_text"]

if __name__ == "__main__":
    main()
