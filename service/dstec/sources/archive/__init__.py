"""Following a remote archive."""
