"""The incremental parser: bytes in, in any split, and the file's content out.

It can resume a file's next version from its first change. A gzip file that is written again with
more rows differs only in its header, which has the time of writing, and near its end. So does one
with a further member, and so does plain text.
"""

import contextlib
import hashlib
import re
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TypeVar

from dstec.errors import ContentError, refusing
from dstec.formats.parsing.arc import MAX_ARC_ROWS, ArcRows, checked_arcs, too_many_rows
from dstec.formats.parsing.blocks import Block, Piece, read_block
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import NAME_FORM, FileName, as_marked, parse_name
from dstec.formats.parsing.preamble import Preamble, is_filler, refuse_other_product
from dstec.formats.parsing.rows import MAX_LINE, ArcKey, Rejections, RowReader, line_too_long
from dstec.formats.parsing.unpack import Unpacker

_STEP_BYTES = 2**15
_RESUME_POINTS_KEPT = 4  # A block apart, so they cover the last hours of a day. Each takes 50 KB.
# With or without a file name. Any other header has to be the same, as the rest has.
_GZIP_HEADER = re.compile(rb"\x1f\x8b\x08(?:\x00.{6}|\x08.{6}[^\0]{0,1024}\0)", re.DOTALL)

MAX_ARCS = 10_000
_MAX_REJECTIONS = 100_000
_MAX_ROWS_WITH_REPEATS = 4 * MAX_ARC_ROWS
_BLOCK_CHARACTERS = 2**19
_KEPT_BLOCK_CHARACTERS = 2**18  # A tenth slower, but the daemon needs less memory and redoes less.
_ARCS_A_STEP = 50

_Result = TypeVar("_Result")
Steps = Generator[None, None, _Result]


class ResumePoint(NamedTuple):
    """The end of a block, from which a later version can be read. Offsets skip the gzip header."""

    blocks: int  # So many lie before it.
    unpacker: Unpacker  # As it stood at `offset`.
    offset: int
    skip: int  # The characters from there to the point.
    proof_end: int  # The bytes up to here settle all that lies before the point.
    proof: bytes  # Their digest.


class ResumedText:
    """The text of a version, from the last resume point that holds for it, or from its start."""

    def __init__(self, data: bytes, resume_points: Sequence[ResumePoint]) -> None:
        header = _GZIP_HEADER.match(data)
        self._header = header[0] if header else b""
        self._body = memoryview(data)[len(self._header) :]
        self._hash, self._hashed = hashlib.sha256(b"gzip" if header else b"text"), 0
        self.resume_points = deque[ResumePoint](maxlen=_RESUME_POINTS_KEPT)
        for point in resume_points:
            tried = self._hash.copy()
            tried.update(self._body[self._hashed : point.proof_end])
            if tried.digest() != point.proof:
                break
            self._hash, self._hashed = tried, point.proof_end
            self.resume_points.append(point)
        self.start = self.resume_points[-1] if self.resume_points else None
        self.unpacker = self.start.unpacker.copy() if self.start else Unpacker()
        self._before_step, self._offset, self._characters = self.unpacker, 0, 0

    def __iter__(self) -> Iterator[str]:
        """Inflate and decode the rest of the bytes, in small steps."""
        offset, skip = (self.start.offset, self.start.skip) if self.start else (0, 0)
        if not self.start:
            yield from self.unpacker.feed(self._header)
        for start in range(offset, len(self._body), _STEP_BYTES):
            self._before_step, self._offset, self._characters = self.unpacker.copy(), start, 0
            for text in self.unpacker.feed(bytes(self._body[start : start + _STEP_BYTES])):
                self._characters += len(text)
                yield text[skip:]
                skip = max(0, skip - len(text))

    def add_point(self, blocks: int, characters_back: int) -> None:
        """Note that a block ends so far before the end of the text that has been given."""
        skip = self._characters - characters_back
        end = min(self._offset + _STEP_BYTES, len(self._body))
        if skip >= 0 and end > self._hashed:
            self._hash.update(self._body[self._hashed : end])
            self._hashed = end
            proof = self._hash.digest()
            self.resume_points.append(
                ResumePoint(blocks, self._before_step, self._offset, skip, end, proof)
            )


class ResumableParse(NamedTuple):
    """A version's content, and what saves work on the next version of the same file."""

    content: Content
    preamble: Preamble
    first_body_line: int
    blocks: dict[bytes, Block]  # By digest, in the file's order.
    resume_points: list[ResumePoint]


def parse(file: str, chunks: Iterable[bytes], *, settled: bool = True) -> Content:
    """Parse in one go. Raises FileRefusedError.

    `settled` says that the bytes have stopped changing. Plain text has no trailer, so nothing
    else shows that it is whole.
    """
    unpacker, parser = Unpacker(), _TextParser(parse_name(file))
    with refusing(file):
        for chunk in chunks:
            for text in unpacker.feed(chunk):
                run_steps(parser.feed(text))
        return run_steps(parser.finish(unpacker, settled))


def parse_in_steps(
    file: str, data: bytes, *, settled: bool = True, previous: ResumableParse | None = None
) -> Steps[ResumableParse]:
    """As `parse`, but yield every few milliseconds so that the caller can let other work run.

    Bytes that `previous` also starts with are not inflated again. After those, a block of text
    that it also holds is not parsed again, and an arc of the same blocks is not checked again.
    """
    parser = _TextParser(parse_name(file), previous, keep_blocks=True)
    texts = ResumedText(data, previous.resume_points if previous else ())
    with refusing(file):
        if previous and texts.start:
            parser.take_start_of(previous, texts.start.blocks)
        for text in texts:
            blocks = len(parser.blocks)
            yield from parser.feed(text)
            if len(parser.blocks) > blocks:
                texts.add_point(len(parser.blocks), parser.unread_characters)
            yield
        content = yield from parser.finish(texts.unpacker, settled)
    return ResumableParse(
        content, parser.preamble, parser.first_body_line, parser.blocks, [*texts.resume_points]
    )


def name_in_header(name: FileName, chunks: Iterable[bytes]) -> FileName:
    """A file's name with its true producer, for which only its header is read.

    A fault in the file is left for the parse to report.
    """
    unpacker, parser = Unpacker(), _TextParser(name)
    with contextlib.suppress(ContentError):
        for text in (text for chunk in chunks for text in unpacker.feed(chunk)):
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
        previous: ResumableParse | None = None,
        keep_blocks: bool = False,
    ) -> None:
        self._name = name
        self._keep_blocks = keep_blocks
        self._block_characters = _KEPT_BLOCK_CHARACTERS if keep_blocks else _BLOCK_CHARACTERS
        self._previous = previous
        self.preamble = Preamble()
        self.first_body_line = 0
        self.blocks: dict[bytes, Block] = {}
        self._reader: RowReader | None = None
        self._text = ""
        self._line = 1  # The number of the line at the start of `_text`.
        self._pieces: dict[ArcKey, list[Piece]] = {}
        self._row_counts: Counter[ArcKey] = Counter()
        self._rejections = Rejections()
        self._last_epoch = 0.0
        self._in_time_order = True

    @property
    def unread_characters(self) -> int:
        return len(self._text)

    def take_start_of(self, previous: ResumableParse, blocks: int) -> None:
        """Begin with the preamble and the first blocks of the previous version."""
        self.preamble, self._line = previous.preamble, previous.first_body_line
        self._begin_body()
        for digest, block in islice(previous.blocks.items(), blocks):
            self._add(digest, block)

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
        yield from self.feed("".join(unpacker.feed(b"", last=True)))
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
                self._begin_body()
                break
            start = end + 1
            self._line += 1
        self._text = self._text[start:]

    def _begin_body(self) -> None:
        layout = self.preamble.layout()
        self._reader = RowReader(layout, self._file_name().day, self.preamble.header)
        self.first_body_line = self._line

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
