"""A file version and its checkpoint in; messages and the next checkpoint out. No I/O."""
