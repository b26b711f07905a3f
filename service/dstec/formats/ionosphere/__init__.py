"""Geometry, beacon sites, rate of TEC, IONEX maps and their scores. No I/O."""
