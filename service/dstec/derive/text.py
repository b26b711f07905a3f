"""The text of a RINEX, orbit or SINEX file, whether it is plain, gzip or .Z."""

from pathlib import Path

from dstec.errors import ContentError, FileRefusedError
from dstec.parsing.preamble import other_product
from dstec.parsing.unpack import Unpacker, without_lzw
from dstec.wording import excerpt

MAX_BYTES = 64 * 2**20
TOO_LARGE = "it is larger than 64 MiB, which is the limit; split it"
_MAX_LINES = 2_000_000


def read_bytes(path: Path) -> bytes:
    """A file's bytes, or enough of them to show that it is too large. Raises FileRefusedError."""
    try:
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise FileRefusedError(str(path), error.strerror or "it cannot be read") from None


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


def what_it_is(first_line: str) -> str:
    """What a file of the wrong kind is, or else how it begins."""
    what = other_product(first_line)
    return f"it is {what}" if what else f"it begins {excerpt(first_line)}"


def says_simulated(comment: str) -> bool:
    return "simulated" in comment.lower()
