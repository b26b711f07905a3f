"""The incremental parser: bytes in, in any split, and the file's content out."""

import hashlib
from collections import Counter
from collections.abc import Generator, Iterable

from dstec.errors import ContentError, FileRefusedError
from dstec.product.arc import MAX_ARC_ROWS, ArcRows, too_many_rows
from dstec.product.content import Content
from dstec.product.names import NAME_FORM, FileName, parse_name
from dstec.product.preamble import Preamble, is_filler, refuse_other_product
from dstec.product.rows import MAX_LINE, ArcKey, Block, Piece, Rejections, RowReader, line_too_long
from dstec.product.unpack import Unpacker

MAX_ARCS = 10_000
_MAX_REJECTIONS = 100_000
_MAX_ROWS_WITH_REPEATS = 4 * MAX_ARC_ROWS
_BLOCK_CHARACTERS = 2**16
_ARCS_A_STEP = 20


def parse(file: str, chunks: Iterable[bytes], *, settled: bool = True) -> Content:
    """Parse in one go. Raises FileRefusedError."""
    steps = parse_in_steps(file, chunks, settled=settled)
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        content: Content = finished.value
        return content


def parse_in_steps(
    file: str, chunks: Iterable[bytes], *, settled: bool = True, previous: Content | None = None
) -> Generator[None, None, Content]:
    """Parse, and yield every few milliseconds so that the caller can let other work run.

    `settled` says that the bytes have stopped changing. Plain text has no trailer, so nothing
    else shows that it is whole. Blocks that `previous` also holds are not parsed again.
    """
    unpacker, parser = Unpacker(), _TextParser(parse_name(file), previous)
    try:
        for chunk in chunks:
            for text in unpacker.feed(chunk):
                parser.feed(text)
                yield
        parser.feed("".join(unpacker.feed(b"", last=True)))
        unfinished = None
        if unpacker.truncated:
            unfinished = "its gzip stream stops before the trailer"
        elif not unpacker.compressed and not settled:
            unfinished = "it was written a moment ago"
        return (yield from parser.finish(unfinished))
    except ContentError as error:
        raise FileRefusedError(file, error.cause, error.line) from None


class _TextParser:
    def __init__(self, name: FileName | None, previous: Content | None) -> None:
        self._name = name
        self._previous = previous
        self._preamble = Preamble()
        self._reader: RowReader | None = None
        self._text = ""
        self._line = 1  # The number of the line at the start of `_text`.
        self._blocks: dict[bytes, Block] = {}
        self._pieces: dict[ArcKey, list[Piece]] = {}
        self._row_counts: Counter[ArcKey] = Counter()
        self._rejections = Rejections()
        self._last_epoch = 0
        self._in_time_order = True

    def feed(self, text: str) -> None:
        self._text += text
        if self._reader is None:
            self._read_preamble()
        # Blocks are cut by the text alone, so they are the same for any split of the bytes,
        # and the same in the next version up to its first change.
        while self._reader and len(self._text) >= _BLOCK_CHARACTERS:
            end = self._text.rfind("\n", 0, _BLOCK_CHARACTERS)
            if end < 0:
                raise line_too_long(self._line)
            self._read_block(self._reader, end)

    def finish(self, unfinished: str | None) -> Generator[None, None, Content]:
        last_line = self._text.rpartition("\n")[2]
        if self._reader is None and not unfinished:
            self.feed("\n")
        if self._reader is None:
            refuse_other_product(last_line, self._line)
            if not unfinished:
                self._preamble.check_without_rows()
        else:
            if len(last_line) > MAX_LINE:
                raise line_too_long(self._line + self._text.count("\n"))
            if not (unfinished or self._ends_well(self._reader, last_line)):
                unfinished = "its last line is cut short"
            if unfinished:
                self._text = self._text[: self._text.rfind("\n") + 1]
            self._read_block(self._reader, len(self._text))
        if not self._pieces and not unfinished:
            self._refuse_if_rejected("none of its rows can be read")
        arcs = yield from self._assemble()
        return Content(
            self._file_name(),
            self._preamble.header,
            arcs,
            self._rejections,
            self._in_time_order,
            unfinished,
            self._blocks,
        )

    @staticmethod
    def _ends_well(reader: RowReader, last_line: str) -> bool:
        no_row = is_filler(last_line) or not any(map(str.isdigit, last_line))
        return no_row or reader.is_complete(last_line)

    def _file_name(self) -> FileName:
        if self._name is None:
            raise ContentError(
                f"its name must give the product, the day and the satellite, as {NAME_FORM}"
            )
        return self._name

    def _read_preamble(self) -> None:
        start = 0
        while True:
            end = self._text.find("\n", start)
            line = self._text[start:end] if end >= 0 else self._text[start:]
            if len(line) > MAX_LINE:
                refuse_other_product(line[:MAX_LINE], self._line)
                raise line_too_long(self._line)
            if end < 0:
                break
            if not self._preamble.take(line, self._line):
                layout = self._preamble.layout()
                self._reader = RowReader(layout, self._file_name().day, self._preamble.header)
                break
            start = end + 1
            self._line += 1
        self._text = self._text[start:]

    def _read_block(self, reader: RowReader, end: int) -> None:
        text, self._text = self._text[:end], self._text[end + 1 :]
        if text.isspace():  # Quick, for a file that is nothing but blank lines.
            self._line += text.count("\n") + 1
            return
        context = f"{reader.layout}{list(self._preamble.header)}{self._line}\n"
        digest = hashlib.sha256((context + text).encode()).digest()
        block = self._previous.blocks.get(digest) if self._previous else None
        block = self._blocks[digest] = block or reader.read(text, self._line)
        self._line += block.lines
        for piece in block.pieces:
            self._pieces.setdefault(piece.key, []).append(piece)
            self._row_counts[piece.key] += len(piece.lines)
            if self._row_counts[piece.key] > _MAX_ROWS_WITH_REPEATS:
                raise too_many_rows(piece)
            if len(self._pieces) > MAX_ARCS:
                raise ContentError(
                    f"it has more than {MAX_ARCS:,} arcs, which is the limit", piece.lines[0]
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

    def _assemble(self) -> Generator[None, None, list[ArcRows]]:
        known = {arc.key: arc for arc in self._previous.arcs} if self._previous else {}
        arcs, fresh = [], 0
        for key, pieces in self._pieces.items():
            arc = known.get(key)
            if arc is None or arc.pieces != pieces:
                arc = ArcRows(pieces)
                fresh += 1
                if fresh % _ARCS_A_STEP == 0:
                    yield
            self._rejections.merge(arc.rejections)
            arcs.append(arc)
        return sorted(arcs, key=lambda arc: (arc.end, arc.key))
