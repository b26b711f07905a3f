"""Reading, interpolating and writing IONEX maps."""
