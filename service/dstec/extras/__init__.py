"""All that is built on the core. Only `cli` and the public names import it."""
