"""Reading files on disk, with no broker."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dstec.errors import DstecError, FileRefusedError
from dstec.messages import Record
from dstec.parsing.names import NAME_FORM, FileName, parse_name
from dstec.wording import counted, printable

if TYPE_CHECKING:  # The parser loads numpy, which `import dstec` should not wait for.
    from dstec.parsing.content import Content

_CHUNK_BYTES = 2**18


def dstec_files(paths: Iterable[str | os.PathLike[str]]) -> list[str]:
    """Each file as it is given, and each folder as its dSTEC files at any depth, oldest first.

    Raises DstecError for a folder that has none, or that cannot be read in full.
    """
    found: list[str] = []
    for path in [os.fspath(each) for each in paths]:
        if not Path(path).is_dir():
            found.append(path)
            continue
        from dstec.sources.drop.folder import scan

        listing = scan([path])
        for place, cause in listing.errors.items():
            raise DstecError(f"{printable(place)}: {cause}")
        # Whoever loads a misnamed file refuses it, so that its day is not silently left out.
        found += sorted(each for each in listing.strangers if _is_misnamed(Path(each)))
        if not listing.files:
            raise DstecError(f"{printable(path)}: it holds no file named like {NAME_FORM}")
        found += sorted(listing.files, key=lambda file: (listing.files[file][0], file))
    return list(dict.fromkeys(found))


def _is_misnamed(path: Path) -> bool:
    from dstec.sources.source import looks_like_data

    return looks_like_data(path.name) and path.suffix not in (".csv", ".parquet", ".ipynb")


def versions_by_day(files: Iterable[str], name: str | None = None) -> dict[FileName, list[str]]:
    """The paths of each product, satellite and day, oldest day first. Raises FileRefusedError."""
    groups: dict[FileName, list[str]] = {}
    for file in files:
        # Loading a file that has no product's name refuses it, in the usual words.
        day = parse_name(name or Path(file).name) or load(file, name).name
        groups.setdefault(day, []).append(file)
    return dict(sorted(groups.items()))


def load_newest(
    versions: list[str], on_warning: Callable[[str], None], name: str | None = None
) -> tuple[str, "Content"]:
    """Of several versions of one day's file, the whole one that reaches furthest.

    Between equals, the one modified last is taken. `on_warning` hears of the choice.
    """
    if len(versions) == 1:
        return versions[0], load(versions[0], name)

    def rank(version: tuple[str, "Content"]) -> tuple[bool, float, float]:
        path, content = version
        return not content.unfinished, content.newest_epoch or 0, Path(path).stat().st_mtime

    path, content = max(((each, load(each, name)) for each in versions), key=rank)
    on_warning(f"{printable(path)} is used, as the newest of {len(versions)} versions of its day")
    return path, content


def load(path: str | os.PathLike[str], name: str | None = None) -> "Content":
    """`name` stands in for the file's own. Raises FileRefusedError."""
    from dstec.parsing.parser import parse

    shown = printable(os.fspath(path))
    try:
        with Path(path).open("rb") as file:
            return parse(name or Path(path).name, iter(partial(file.read, _CHUNK_BYTES), b""))
    except OSError as error:
        raise FileRefusedError(shown, error.strerror or "it cannot be read") from None
    except FileRefusedError as error:
        hint = "; rename it (read and check take --name)" if error.code == "misnamed" else ""
        raise FileRefusedError(shown, error.cause + hint, error.line, error.code) from None


def records_in(content: "Content") -> list[Record]:
    """In time order, so that the order of the file's rows makes no difference."""
    from dstec.parsing.arc import records_of

    records = [
        record
        for arc in content.arcs
        for record in records_of(content.name, arc, range(arc.count), 1, content.simulated)
    ]
    return sorted(records, key=lambda record: (record.epoch_gpst, record.arc))


def losses_in(content: "Content") -> Iterator[str]:
    """What a reader of the records alone would not notice."""
    rejections = content.rejections
    for each in rejections.examples:
        yield f"line {each.line}: row rejected: {each.cause}"
    if more := rejections.counts.total() - len(rejections.examples):
        yield f"{counted(more, 'more row')} rejected"
    if content.unfinished:
        yield f"it is unfinished: {content.unfinished}"


def read(path: str | os.PathLike[str], *, name: str | None = None) -> list[Record]:
    """The records of a file, in time order. For a folder, those of one file after another.

    Rejected rows and an unfinished file give warnings. A file that cannot be used raises
    FileRefusedError. Pass `name` for a file that has lost the name CAS gave it.
    """
    records, remarks = [], list[str]()
    for versions in versions_by_day(dstec_files([path]), name).values():
        file, content = load_newest(versions, remarks.append, name)
        remarks += [f"{printable(file)}: {loss}" for loss in losses_in(content)]
        records += records_in(content)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    return records
