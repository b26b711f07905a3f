"""Bytes to text, a piece at a time: gzip and the encoding are told by content."""

import codecs
import io
from collections.abc import Iterable, Iterator

import ncompress
from zlib_ng import zlib_ng  # Three times as quick as zlib.

from dstec.errors import ContentError

MAX_TEXT_BYTES = 256 * 2**20
TOO_LARGE = "it holds more than 256 MiB of text, which is the limit"
GZIP_MAGIC = b"\x1f\x8b"

_LZW_MAGIC = b"\x1f\x9d"
_PIECE_BYTES = 2**19
_SNIFF_BYTES = 4
_OTHER_FORMATS = {
    _LZW_MAGIC: "compressed with Unix compress (.Z); unpack it first",
    b"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or save it as text",
    b"BZh": "compressed with bzip2; unpack it first",
    b"\xfd7zX": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"%PDF": "a PDF document",
}


# An East Asian input method or a word processor puts these in place of their ASCII twins.
_TWINS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}


def plain_symbols(text: str) -> str:
    return text if text.isascii() else text.translate(_TWINS)


class GzipError(ContentError):
    """The gzip data itself is damaged, whatever its text may look like."""


class Gunzip:
    """Inflates gzip with any number of members, and passes anything else through."""

    def __init__(self) -> None:
        self.compressed: bool | None = None
        self._held = b""
        self._member: zlib_ng._Decompress | None = None

    @property
    def mid_member(self) -> bool:
        """Whether the bytes so far stop short of a gzip trailer."""
        return self._member is not None or self._held == GZIP_MAGIC[:1]

    def feed(self, data: bytes, last: bool = False) -> Iterator[bytes]:
        """Take more bytes, and yield what they inflate to. Raises ContentError."""
        data, self._held = self._held + data, b""
        if self.compressed is None:
            if len(data) < 2 and (not last or data == GZIP_MAGIC[:1]):
                self._held = data
                return
            self.compressed = data.startswith(GZIP_MAGIC)
        if not self.compressed:
            yield data
            return
        while data or self._member:
            if self._member is None:
                data = data.lstrip(b"\0\r\n ")  # Padding after a member is harmless.
                if GZIP_MAGIC.startswith(data) and len(data) < 2:
                    self._held = data
                    return
                if not data.startswith(GZIP_MAGIC):
                    raise GzipError("other data follows the end of its gzip stream")
                self._member = zlib_ng.decompressobj(wbits=31)
            try:
                piece = self._member.decompress(data, _PIECE_BYTES)
            except zlib_ng.error as error:  # type: ignore[misc]  # Its stub calls it an instance.
                detail = str(error).rpartition(": ")[2]
                detail = "the CRC check failed" if "data check" in detail else detail
                raise GzipError(f"its gzip data is corrupt ({detail}); fetch it again") from None
            yield piece
            if self._member.eof:
                data, self._member = self._member.unused_data, None
            else:
                data = self._member.unconsumed_tail
                if not data and len(piece) < _PIECE_BYTES:
                    return


class _Bounded(io.BytesIO):
    """A buffer that drops what would take it over MAX_TEXT_BYTES."""

    def write(self, data: bytes) -> int:  # type: ignore[override]
        if self.tell() + len(data) > MAX_TEXT_BYTES:
            return len(data)
        return super().write(data)


def without_lzw(data: bytes) -> bytes:
    """Decompress LZW (.Z) data, and give any other back as it is. Raises ContentError."""
    if not data.startswith(_LZW_MAGIC):
        return data
    output = _Bounded()
    try:
        ncompress.decompress(io.BytesIO(data), output)
    except (ValueError, RuntimeError, OSError):
        raise ContentError("its LZW (.Z) data is corrupt") from None
    if output.tell() > MAX_TEXT_BYTES - 2**20:
        raise ContentError(TOO_LARGE)
    return output.getvalue()


def sniff_encoding(start: bytes) -> str:
    """The encoding that the first four bytes mark. UTF-16 with no mark shows by its zeros."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = tuple(byte == 0 for byte in start[:_SNIFF_BYTES])
    if zeros == (False, True, False, True):
        return "utf-16-le"
    if zeros == (True, False, True, False):
        return "utf-16-be"
    return "utf-8-sig"


class Unpacker:
    """File bytes in, text with plain newlines out, in pieces of bounded size.

    `expected` names the kind of file that is wanted, for the error about any other kind.
    """

    def __init__(self, expected: str = "a dSTEC file") -> None:
        self._expected = expected
        # Two layers, since a web server may compress a .gz file once more.
        self._outer, self._inner = Gunzip(), Gunzip()
        self._size = 0
        self._ended = False
        self._start = b""
        self._decoder: io.IncrementalNewlineDecoder | None = None

    @property
    def compressed(self) -> bool:
        return bool(self._outer.compressed)

    @property
    def truncated(self) -> bool:
        """Whether the last bytes have come, and stop short of a gzip trailer."""
        return self._ended and (self._outer.mid_member or self._inner.mid_member)

    def texts(self, chunks: Iterable[bytes]) -> Iterator[str]:
        """Yield the text of a whole file. Raises ContentError."""
        for chunk in chunks:
            yield from self.feed(chunk)
        yield from self.feed(b"", last=True)

    def feed(self, data: bytes, last: bool = False) -> Iterator[str]:
        """Take more bytes, and yield their text. Raises ContentError."""
        for start in range(0, len(data), _PIECE_BYTES):
            yield from self._unwrap(data[start : start + _PIECE_BYTES], last=False)
        if last:
            yield from self._unwrap(b"", last=True)
            for piece in self._inner.feed(b"", last=True):
                yield self._decode(piece, last=False)
            self._ended = True
            yield self._decode(b"", last=True)

    def _unwrap(self, data: bytes, last: bool) -> Iterator[str]:
        for wrapped in self._outer.feed(data, last):
            for piece in self._inner.feed(wrapped):
                yield self._decode(piece, last=False)

    def _decode(self, piece: bytes, last: bool) -> str:
        """Decode inflated bytes, once the first four have shown the format and encoding."""
        self._size += len(piece)
        if self._size > MAX_TEXT_BYTES:
            raise ContentError(TOO_LARGE)
        if self._decoder is None:
            piece = self._start + piece
            self._start = piece[:_SNIFF_BYTES]
            if len(piece) < _SNIFF_BYTES and not last:
                return ""
            for magic, what in _OTHER_FORMATS.items():
                if piece.startswith(magic):
                    cause = f"it is not {self._expected}: it is {what}"
                    raise ContentError(cause, code="other_format")
            decoder = codecs.getincrementaldecoder(sniff_encoding(piece))(errors="replace")
            self._decoder = io.IncrementalNewlineDecoder(decoder, translate=True)
        return plain_symbols(self._decoder.decode(piece, final=last))
