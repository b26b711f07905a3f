"""A simulated day of dSTEC."""

from dstec.extras.simulator.day import SimulatedDay

__all__ = ["SimulatedDay"]
