"""The incremental parser: bytes in, in any split, and the file's content out.

Text is parsed in blocks. Given the parse of a file's last version, only the blocks that differ are
parsed again.
"""

import contextlib
import hashlib
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple, TypeVar

from dstec.errors import ContentError, refusing
from dstec.formats.parsing.arc import MAX_ARC_ROWS, ArcRows, checked_arcs, too_many_rows
from dstec.formats.parsing.blocks import Block, Piece, read_block
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import NAME_FORM, FileName, as_marked, parse_name
from dstec.formats.parsing.preamble import Preamble, is_filler, refuse_other_product
from dstec.formats.parsing.rows import MAX_LINE, ArcKey, Rejections, RowReader, line_too_long
from dstec.formats.parsing.unpack import GzipError, Unpacker

MAX_ARCS = 10_000
_MAX_REJECTIONS = 100_000
_MAX_ROWS_WITH_REPEATS = 4 * MAX_ARC_ROWS
_BLOCK_CHARACTERS = 2**22  # Long numpy calls free the GIL, so threads that parse run side by side.
_KEPT_BLOCK_CHARACTERS = 2**18  # Slower, but the daemon needs less memory and redoes less.
_STEP_BYTES = 2**15
_ARCS_A_STEP = 50

_Result = TypeVar("_Result")
Steps = Generator[None, None, _Result]


class KeptParse(NamedTuple):
    """A version's content, and the blocks that save work on the next version of the same file."""

    content: Content
    blocks: dict[bytes, Block]  # By digest.


def parse(file: str, chunks: Iterable[bytes], *, settled: bool = True) -> Content:
    """Parse in one go. Raises FileRefusedError.

    `settled` says that the bytes have stopped changing. Plain text has no trailer, so nothing
    else shows that it is whole.
    """
    with refusing(file):
        return run_steps(_parse(_TextParser(parse_name(file)), chunks, settled))


def parse_in_steps(
    file: str, data: bytes, *, settled: bool = True, previous: KeptParse | None = None
) -> Steps[KeptParse]:
    """As `parse`, but yield every few milliseconds so that the caller can let other work run.

    A block of text that `previous` also holds is not parsed again, and an arc of the same blocks
    is not checked again.
    """
    parser = _TextParser(parse_name(file), previous, keep_blocks=True)
    chunks = (data[at : at + _STEP_BYTES] for at in range(0, len(data), _STEP_BYTES))
    with refusing(file):
        content = yield from _parse(parser, chunks, settled)
    return KeptParse(content, parser.blocks)


def _parse(parser: "_TextParser", chunks: Iterable[bytes], settled: bool) -> Steps[Content]:
    """Unpack a file's bytes and give the text to `parser`. Raises ContentError."""
    unpacker = Unpacker()
    texts = unpacker.texts(chunks)
    try:
        for text in texts:
            yield from parser.feed(text)
            yield
        return (yield from parser.finish(unpacker, settled))
    except ContentError as error:
        if unpacker.compressed and not isinstance(error, GzipError):
            yield from _blame_gzip_if_damaged(error, unpacker, texts)
        raise


def _blame_gzip_if_damaged(
    error: ContentError, unpacker: Unpacker, rest: Iterator[str]
) -> Steps[None]:
    """Inflate the rest of a file whose text has a fault, and raise GzipError if that is the cause.

    Damaged gzip inflates to garbage, and only the checksum at its end shows it.
    """
    try:
        for _ in rest:
            yield
    except GzipError:
        raise
    except ContentError:
        return  # The first fault in the text stands.
    if unpacker.truncated:
        cause = f"{error.cause}; its gzip stream also stops before the trailer, so may be damaged"
        raise GzipError(cause, error.line, error.code)


def name_in_header(name: FileName, chunks: Iterable[bytes]) -> FileName:
    """A file's name with its true producer, for which only its header is read.

    A fault in the file is left for the parse to report.
    """
    parser = _TextParser(name)
    with contextlib.suppress(ContentError):
        for text in Unpacker().texts(chunks):
            if parser.feed_preamble(text):
                break
    return as_marked(name, parser.preamble.header)


def run_steps(steps: Steps[_Result]) -> _Result:
    """Run a stepwise computation to its end, and give its result."""
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        result: _Result = finished.value
        return result


class _TextParser:
    """Turns a file's text into its content, block by block. It raises ContentError."""

    def __init__(
        self,
        name: FileName | None,
        previous: KeptParse | None = None,
        keep_blocks: bool = False,
    ) -> None:
        self._name = name
        self._keep_blocks = keep_blocks
        self._block_characters = _KEPT_BLOCK_CHARACTERS if keep_blocks else _BLOCK_CHARACTERS
        self._previous = previous
        self.preamble = Preamble()
        self.blocks: dict[bytes, Block] = {}
        self._reader: RowReader | None = None
        self._text = ""
        self._line = 1  # The number of the line at the start of `_text`.
        self._pieces: dict[ArcKey, list[Piece]] = {}
        self._row_counts: Counter[ArcKey] = Counter()
        self._rejections = Rejections()
        self._last_epoch = 0.0
        self._in_time_order = True

    def feed_preamble(self, text: str) -> bool:
        """Take more text, and parse none of its rows. True once the body has begun."""
        self._text += text
        if self._reader is None:
            self._read_preamble()
        return self._reader is not None

    def feed(self, text: str) -> Steps[None]:
        """Take more text, and parse each block that it completes."""
        self.feed_preamble(text)
        # Blocks are cut by the text alone, so they are the same for any split of the bytes,
        # and the same in the next version up to its first change.
        while self._reader and len(self._text) >= self._block_characters:
            end = self._text.rfind("\n", 0, self._block_characters)
            if end < 0:
                raise line_too_long(self._line)
            yield from self._read_block(self._reader, end)

    def finish(self, unpacker: Unpacker, settled: bool) -> Steps[Content]:
        """Parse the rest, decide whether the file is unfinished, and give its content."""
        unfinished = None
        if unpacker.truncated:
            unfinished = "its gzip stream stops before the trailer"
        elif not unpacker.compressed and not settled:
            unfinished = "it was written a moment ago"
        last_line = self._text.rpartition("\n")[2]
        if self._reader is None and not unfinished:
            yield from self.feed("\n")
        if self._reader is None:
            refuse_other_product(last_line, self._line)
            if not unfinished:
                self.preamble.check_without_rows()
        else:
            if len(last_line) > MAX_LINE:
                raise line_too_long(self._line + self._text.count("\n"))
            if not (unfinished or self._ends_well(self._reader, last_line)):
                unfinished = "its last line is cut short"
            if unfinished:
                self._text = self._text[: self._text.rfind("\n") + 1]
            yield from self._read_block(self._reader, len(self._text.removesuffix("\n")))
        if not self._pieces and not unfinished:
            self._refuse_if_rejected("none of its rows can be read")
        arcs = yield from self._assemble()
        return Content(
            self._file_name(),
            self.preamble.header,
            arcs,
            self._rejections,
            self._in_time_order,
            unfinished,
        )

    @staticmethod
    def _ends_well(reader: RowReader, last_line: str) -> bool:
        no_row = is_filler(last_line) or not any(map(str.isdigit, last_line))
        return no_row or reader.is_complete(last_line)

    def _file_name(self) -> FileName:
        """The file's name, which is required only once the content has passed."""
        if self._name is None:
            raise ContentError(
                f"its name must give the product, the day and the satellite, as {NAME_FORM}",
                code="misnamed",
            )
        return as_marked(self._name, self.preamble.header)

    def _read_preamble(self) -> None:
        """Take whole lines until the body begins."""
        start = 0
        while True:
            end = self._text.find("\n", start)
            line = self._text[start:end] if end >= 0 else self._text[start:]
            if len(line) > MAX_LINE:
                refuse_other_product(line[:MAX_LINE], self._line)
                raise line_too_long(self._line)
            if end < 0:
                break
            if not self.preamble.take(line, self._line):
                layout, header = self.preamble.layout(), self.preamble.header
                self._reader = RowReader(layout, self._file_name().day, header)
                break
            start = end + 1
            self._line += 1
        self._text = self._text[start:]

    def _read_block(self, reader: RowReader, end: int) -> Steps[None]:
        """Parse the text up to `end`, unless the previous version had the same block."""
        text, self._text = self._text[:end], self._text[end + 1 :]
        digest = b""
        if self._keep_blocks:
            context = f"{reader.layout}{list(self.preamble.header)}{self._line}\n"
            digest = hashlib.sha256((context + text).encode()).digest()
        block = self._previous.blocks.get(digest) if self._previous else None
        if text.isspace():  # Quick, for a file that is nothing but blank lines.
            block = Block(text.count("\n") + 1)
        self._add(digest, block or (yield from read_block(reader, text, self._line)))

    def _add(self, digest: bytes, block: Block) -> None:
        """Add a block's rows and rejections, and check the limits."""
        self.blocks[digest] = block
        self._line += block.lines
        for piece in block.pieces:
            self._pieces.setdefault(piece.key, []).append(piece)
            self._row_counts[piece.key] += len(piece.lines)
            if self._row_counts[piece.key] > _MAX_ROWS_WITH_REPEATS:
                raise too_many_rows(piece)
            if len(self._pieces) > MAX_ARCS:
                raise ContentError(
                    f"it has more than {MAX_ARCS:,} arcs, which is the limit", piece.lines.item(0)
                )
        if block.epochs:
            self._in_time_order &= block.in_time_order and block.epochs[0] >= self._last_epoch
            self._last_epoch = block.epochs[1]
        self._rejections.merge(block.rejections)
        if self._rejections.counts.total() > _MAX_REJECTIONS:
            self._refuse_if_rejected(f"more than {_MAX_REJECTIONS:,} of its rows cannot be read")

    def _refuse_if_rejected(self, verdict: str) -> None:
        if self._rejections.examples:
            first = self._rejections.examples[0]
            raise ContentError(f"{first.cause}; {verdict}", first.line)

    def _assemble(self) -> Steps[list[ArcRows]]:
        """Make arcs of the pieces. One that the previous version had is not checked again."""
        known = {arc.key: arc for arc in self._previous.content.arcs} if self._previous else {}
        arcs, fresh = [], []
        for key, pieces in self._pieces.items():
            if key in known and known[key].pieces == pieces:
                arcs.append(known[key])
            else:
                fresh.append(pieces)
        for first in range(0, len(fresh), _ARCS_A_STEP):
            arcs += checked_arcs(fresh[first : first + _ARCS_A_STEP])
            yield
        for arc in arcs:
            if arc.rejections:
                self._rejections.merge(arc.rejections)
        return sorted(arcs, key=lambda arc: (arc.end, arc.key))
