"""NATS: the connection, the stream, fenced commits, reading, and the embedded server."""
