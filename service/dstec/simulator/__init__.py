"""The names of the simulator that the guides use. Its code is in `dstec.extras.simulator`."""
