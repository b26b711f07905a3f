"""NATS, and the state that is stored in the stream."""
