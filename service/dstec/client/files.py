"""Reading a file on disk, with no broker."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from dstec.errors import FileRefusedError
from dstec.messages import Record
from dstec.product.content import Content
from dstec.product.names import NAME_FORM
from dstec.product.parser import parse
from dstec.product.records import records_of
from dstec.wording import counted, printable

_CHUNK_BYTES = 2**18


def load(path: str | os.PathLike[str], name: str | None = None) -> Content:
    """`name` stands in for the file's own. Raises FileRefusedError."""
    shown = printable(os.fspath(path))
    try:
        with Path(path).open("rb") as file:
            return parse(name or Path(path).name, iter(partial(file.read, _CHUNK_BYTES), b""))
    except OSError as error:
        raise FileRefusedError(shown, error.strerror or "it cannot be read") from None
    except FileRefusedError as error:
        hint = "; rename it (read and check take --name)" if NAME_FORM in error.cause else ""
        raise FileRefusedError(shown, error.cause + hint, error.line) from None


def records_in(content: Content) -> list[Record]:
    """In time order, so that the order of the file's rows makes no difference."""
    records = [
        record
        for arc in content.arcs
        for record in records_of(content.name, arc, range(arc.count), 1, content.simulated)
    ]
    return sorted(records, key=lambda record: (record.epoch_gpst, record.arc))


def losses_in(content: Content) -> Iterator[str]:
    """What a reader of the records alone would not notice."""
    rejections = content.rejections
    for each in rejections.examples:
        yield f"line {each.line}: row rejected: {each.cause}"
    if more := rejections.counts.total() - len(rejections.examples):
        yield f"{counted(more, 'more row')} rejected"
    if content.unfinished:
        yield f"it is unfinished: {content.unfinished}"


def read(path: str | os.PathLike[str], *, name: str | None = None) -> list[Record]:
    """The records of a file, in time order.

    Rejected rows and an unfinished file give warnings. A file that cannot be used raises
    FileRefusedError. Pass `name` for a file that has lost the name CAS gave it.
    """
    content = load(path, name)
    for loss in losses_in(content):
        warnings.warn(f"{printable(os.fspath(path))}: {loss}", stacklevel=2)
    return records_in(content)
