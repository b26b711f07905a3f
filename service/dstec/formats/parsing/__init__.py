"""CAS's files: names, compression, parsing, GPS time and row checks. No I/O."""
