"""The way from a source's bytes to the stream, with the waits and retries that it takes."""
