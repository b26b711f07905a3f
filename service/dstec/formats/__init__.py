"""Parsing, arcs and the physics. Nothing here does I/O or reads a clock."""
