"""Decompresses the message blocks in the store of a NATS server that is not running.

NATS 2.15.1 deletes a whole stream if one compressed block is unreadable at its start, and it makes
one unreadable by appending to it when a power cut has lost the next. Turning compression off
leaves the old blocks as they are. A decompressed block is what the server's own snapshots hold.

A compressed block is "cmp", the byte 1, its plain size as a varint, an S2 stream, and its last 8
bytes as they were. S2 extends Snappy, and no Python library reads it. Its checksums are skipped,
since the server checks each message against a checksum of its own.
"""

import contextlib
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import structlog

from dstec.base.blocking import report_progress
from dstec.base.output import write_file
from dstec.base.wording import counted
from dstec.stream.bus.subjects import STREAM

_MAGIC = b"cmp\x01"
_BLOCK_BYTES = 8 * 2**20
_UNCOMPRESSED_END = 8
_COMPRESSED_CHUNK, _PLAIN_CHUNK = 0, 1
_LITERAL, _NEAR_COPY = 0, 1
# By the length code of a copy that repeats the last offset: its extra bytes, and what they add to.
_LONG_REPEATS = {5: (1, 8), 6: (2, 260), 7: (3, 65_540)}


def broker_log() -> Any:
    """The log of the embedded broker's events.

    A command that only reads sets up no logs, and structlog would then print into its table.
    """
    if structlog.is_configured():
        return structlog.get_logger()
    return structlog.wrap_logger(structlog.PrintLogger(sys.stderr))


def decompress_store(folder: Path) -> None:
    """Rewrite each compressed block of the stream, newest first. It is safe to stop at any time.

    If that would take over half of the free space, only the newest block is rewritten.
    """
    messages = folder / "jetstream/$G/streams" / STREAM / "msgs"
    blocks = sorted(messages.glob("[0-9]*.blk"), key=lambda path: (len(path.name), path.name))
    compressed = list(filter(_is_compressed, blocks))
    if not compressed:
        return
    room = shutil.disk_usage(folder).free
    if room < (wanted := 2 * len(compressed) * _BLOCK_BYTES):
        broker_log().warning(
            "store_still_compressed",
            cause=f"decompressing it needs {wanted // 10**6:,} MB free, and damage to a "
            "compressed block can delete the whole stream",
            hint=f"free some space in {folder}, and start again",
        )
        compressed = compressed[-1:] if room > 2 * _BLOCK_BYTES else []
    else:
        hint = f"this is done once, for {counted(len(compressed), 'block')}, and may take minutes"
        broker_log().info("store_decompressing", hint=hint)
    for path in reversed(compressed):
        # With no index the server checks every message, and drops those that are damaged.
        (messages / "index.db").unlink(missing_ok=True)
        write_file(path, decompress_block(path.read_bytes()))
        report_progress()


def decompress_block(data: bytes) -> bytes:
    """The plain form of a compressed block. Of a damaged one, the part before the damage."""
    plain = bytearray()
    with contextlib.suppress(IndexError, ValueError):
        size, at = _varint(data, len(_MAGIC))
        while len(plain) < size - _UNCOMPRESSED_END:
            kind, end = data[at], at + 4 + int.from_bytes(data[at + 1 : at + 4], "little")
            content = data[at + 8 : end]  # It follows the chunk's header and checksum.
            if kind == _COMPRESSED_CHUNK:
                plain += _decompress_chunk(content)
            elif kind == _PLAIN_CHUNK:
                plain += content
            at = end
        plain += data[at:]  # With any messages that the server appended after a power cut.
    return bytes(plain)


def _is_compressed(path: Path) -> bool:
    report_progress()
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A number written 7 bits to a byte, and the index after it."""
    number = 0
    for count in range(5):
        number |= (data[at + count] & 0x7F) << 7 * count
        if data[at + count] < 0x80:
            return number, at + count + 1
    raise ValueError("a size is too large")


def _decompress_chunk(data: bytes) -> bytearray:
    """Decompress one S2 chunk. Raises ValueError or IndexError if the chunk is damaged."""
    size, start = _varint(data, 0)
    plain = bytearray()
    for literal, offset, length in _instructions(data, start):
        if literal:
            plain += literal
        elif not 0 < offset <= len(plain) <= size - length:
            raise ValueError("a copy reaches outside its chunk")
        elif length < offset:
            plain += plain[-offset : length - offset]
        else:  # It overlaps what it writes.
            plain += (plain[-offset:] * (length // offset + 1))[:length]
    if len(plain) != size:
        raise ValueError("a chunk has the wrong size")
    return plain


def _instructions(data: bytes, at: int) -> Iterator[tuple[bytes, int, int]]:
    """Each step of a chunk: bytes to add, or else the offset and length of a copy."""
    offset = 0
    while at < len(data):
        kind, code = data[at] & 3, data[at] >> 2
        at += 1
        if kind == _LITERAL:
            extra = max(0, code - 59)
            length = 1 + (int.from_bytes(data[at : at + extra], "little") if extra else code)
            at += extra + length
            yield data[at - length : at], 0, 0
        elif kind == _NEAR_COPY:
            near, length = code >> 3 << 8 | data[at], (code & 7) + 4
            at += 1
            if near:
                offset = near
            elif code in _LONG_REPEATS:
                extra, least = _LONG_REPEATS[code]
                length = least + int.from_bytes(data[at : at + extra], "little")
                at += extra
            yield b"", offset, length
        else:
            extra = 2 if kind == 2 else 4
            offset = int.from_bytes(data[at : at + extra], "little")
            at += extra
            yield b"", offset, code + 1
