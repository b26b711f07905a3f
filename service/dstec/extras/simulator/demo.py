"""Moved."""

from dstec.extras.simulator.maps import simulated_map as simulated_map
