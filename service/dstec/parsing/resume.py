"""Marks in a file's bytes, from which its next version is read on if it starts the same way.

A gzip file that is written again with more rows differs only in its header, which has the time
of writing, and near its end. So does one with a further member, and so does plain text.
"""

import hashlib
import re
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dstec.parsing.unpack import Unpacker

_STEP_BYTES = 2**15
_MARKS_KEPT = 4  # A block apart, so they cover the last hours of a day. Each takes 50 KB.
# With or without a file name. Any other header has to be the same, as the rest has.
_GZIP_HEADER = re.compile(rb"\x1f\x8b\x08(?:\x00.{6}|\x08.{6}[^\0]{0,1024}\0)", re.DOTALL)


class Mark(NamedTuple):
    """The end of a block. Offsets count the bytes that follow the gzip header."""

    blocks: int  # So many lie before it.
    unpacker: Unpacker  # As it stood at `offset`.
    offset: int
    skip: int  # The characters from there to the mark.
    proof_end: int  # The bytes up to here settle all that lies before the mark.
    proof: bytes  # Their digest.


class ResumedText:
    """The text of a version, from the last of `marks` that holds for it, or from its start."""

    def __init__(self, data: bytes, marks: Sequence[Mark]) -> None:
        header = _GZIP_HEADER.match(data)
        self._header = header[0] if header else b""
        self._body = memoryview(data)[len(self._header) :]
        self._hash, self._hashed = hashlib.sha256(b"gzip" if header else b"text"), 0
        self.marks = deque[Mark](maxlen=_MARKS_KEPT)
        for mark in marks:
            tried = self._hash.copy()
            tried.update(self._body[self._hashed : mark.proof_end])
            if tried.digest() != mark.proof:
                break
            self._hash, self._hashed = tried, mark.proof_end
            self.marks.append(mark)
        self.start = self.marks[-1] if self.marks else None
        self.unpacker = self.start.unpacker.copy() if self.start else Unpacker()
        self._before_step, self._offset, self._characters = self.unpacker, 0, 0

    def __iter__(self) -> Iterator[str]:
        offset, skip = (self.start.offset, self.start.skip) if self.start else (0, 0)
        if not self.start:
            yield from self.unpacker.feed(self._header)
        for start in range(offset, len(self._body), _STEP_BYTES):
            self._before_step, self._offset, self._characters = self.unpacker.copy(), start, 0
            for text in self.unpacker.feed(bytes(self._body[start : start + _STEP_BYTES])):
                self._characters += len(text)
                yield text[skip:]
                skip = max(0, skip - len(text))

    def mark(self, blocks: int, characters_back: int) -> None:
        """Note that a block ends so far before the end of the text that has been given."""
        skip = self._characters - characters_back
        end = min(self._offset + _STEP_BYTES, len(self._body))
        if skip >= 0 and end > self._hashed:
            self._hash.update(self._body[self._hashed : end])
            self._hashed = end
            proof = self._hash.digest()
            self.marks.append(Mark(blocks, self._before_step, self._offset, skip, end, proof))
