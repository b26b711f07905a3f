"""Where versions of files come from: a drop folder, or a remote archive."""
