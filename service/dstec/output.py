"""Writing a file so that a reader never sees a part of it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from dstec.errors import DstecError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a hidden path to write to, which then takes the place of `path`."""
    try:
        if path.exists() and not path.is_file():  # Such as /dev/stdout, which must not be replaced.
            yield path
            return
        target = path.resolve()
        hidden = target.with_name(f".{os.getpid()}.{target.name[-100:]}")
        try:
            yield hidden
            hidden.replace(target)
        finally:
            hidden.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DstecError(f"{path}: it cannot be written: {error.strerror or error}") from None
