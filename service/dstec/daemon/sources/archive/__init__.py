"""Following an archive: one loop compares what it lists with what the stream holds."""
