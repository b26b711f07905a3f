"""Files and the stream, read as the days of a table."""
