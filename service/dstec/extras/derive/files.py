"""Finding and reading RINEX, orbit and SINEX files, whether they are plain, gzip or .Z."""

from collections.abc import Iterable
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

from dstec.base.wording import printable
from dstec.daemon.sources.folder import read_whole, scan
from dstec.errors import ContentError, DstecError
from dstec.formats.parsing.names import is_temporary
from dstec.formats.parsing.unpack import Unpacker, without_lzw

MAX_BYTES = 64 * 2**20
TOO_LARGE = "it is larger than 64 MiB, which is the limit; split it"
MEND_LINE = "fetch the file again, or mend the line"
DISK_TIMEOUT_S = 60
_MAX_LINES = 2_000_000


def files_in(paths: Iterable[Path], pattern: str = "") -> list[tuple[Path, bool]]:
    """Files, and the files in folders at any depth, each with whether it must be of use.

    One must be if it was named itself, or if its name fits `pattern`. A folder may hold others.
    They come in the order of their names, so that of the arguments makes no difference, and a
    later version of a file comes later. Raises DstecError.
    """

    found: dict[Path, bool] = {}
    for path in paths:
        if not path.is_dir():
            found[path] = True
            continue
        listing = scan([str(path)])
        for place, cause in listing.errors.items():
            raise DstecError(f"{printable(place)}: {cause}")
        inside = [each for each in map(Path, listing.unrecognised) if not is_aside(each.name)]
        if not inside:
            raise DstecError(f"{path}: it holds no file")
        found = {each: fnmatch(each.name.lower(), pattern) for each in inside} | found
    return sorted(found.items(), key=lambda item: (item[0].name, item[0]))


def is_aside(name: str) -> bool:
    """Whether a file is hidden, half copied, a checksum, or one that was derived."""
    return is_temporary(name) or name.startswith("DRV0") or name.endswith((".md5", ".sha256"))


read_bytes = partial(read_whole, limit=MAX_BYTES, too_large=TOO_LARGE)


def text_of(data: bytes, expected: str) -> tuple[str, bool]:
    """A file's text, and whether its gzip stream stops short. Raises ContentError."""
    if len(data) > MAX_BYTES:
        raise ContentError(TOO_LARGE)
    unpacker, pieces, size = Unpacker(expected), [], 0
    for piece in unpacker.feed(without_lzw(data), last=True):
        pieces.append(piece)
        size += len(piece)
        if size > MAX_BYTES:
            raise ContentError(TOO_LARGE)
    text = "".join(pieces)
    if not text or text.isspace():
        raise ContentError("it is empty", code="empty")
    if text.count("\n") > _MAX_LINES:
        raise ContentError(f"it has more than {_MAX_LINES:,} lines, which is the limit; split it")
    return text, unpacker.truncated


def lines_of(data: bytes, expected: str) -> list[str]:
    """The lines of a file that is of use only if it is whole. Raises ContentError."""
    text, truncated = text_of(data, expected)
    if truncated:
        raise ContentError("its gzip stream stops before the trailer; fetch it again")
    return text.removesuffix("\n").split("\n")


def says_simulated(comment: str) -> bool:
    return "simulated" in comment.lower()
