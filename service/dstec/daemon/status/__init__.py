"""The problems and the state of the stream, for `dstec status`, the probes and the page."""
