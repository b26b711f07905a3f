"""A version that is parsed with the blocks of the one before gives what it would give alone."""

import gzip
import io
import random

import pytest

from dstec.errors import FileRefusedError
from dstec.formats.parsing import parser
from dstec.formats.parsing.parser import parse, parse_in_steps, run_steps
from tests.support.files import OLD_DAY, name_of, simulated

NAME = name_of(OLD_DAY)
ROWS = simulated().rows(14 * 3600)


def text_until(count):
    return simulated().text(ROWS[:count])


def rewritten(count):
    """As the gzip command writes it, with a name and a time in the header."""
    file = io.BytesIO()
    with gzip.GzipFile(f"part-{count}", "wb", 1, file, mtime=count) as packer:
        packer.write(text_until(count).encode())
    return file.getvalue()


def appended(count):
    parts = [text_until(13_000)]
    parts += ["\n".join([*ROWS[first : first + 300], ""]) for first in range(13_000, count, 300)]
    return b"".join(gzip.compress(part.encode(), 1, mtime=0) for part in parts)


WRITERS = {
    "rewritten gzip": rewritten,
    "appended members": appended,
    "plain text": lambda count: text_until(count).encode(),
    "UTF-16 with CRLF": lambda count: text_until(count).replace("\n", "\r\n").encode("utf-16"),
}


def read(data, previous=None):
    return run_steps(parse_in_steps(NAME, data, previous=previous))


def essence(content):
    digests = [(arc.label, arc.digest(arc.count)) for arc in content.arcs]
    return digests, content.rejections.examples, content.header, content.unfinished


def essence_or_refusal(parse_it):
    try:
        return essence(parse_it())
    except FileRefusedError as error:
        return str(error)


@pytest.mark.parametrize("writer", WRITERS)
def test_of_a_growing_file_only_the_last_blocks_are_parsed_again(writer):
    before = read(WRITERS[writer](13_000))
    after = read(data := WRITERS[writer](13_300), before)
    kept = [each for digest, each in after.blocks.items() if each is before.blocks.get(digest)]
    assert len(kept) == len(before.blocks) - 1 > 0
    assert after.content.records == 13_300
    assert essence(after.content) == essence(parse(NAME, [data]))


@pytest.mark.parametrize("writer", WRITERS)
def test_a_change_at_any_byte_is_noticed(writer):
    chance, data = random.Random(writer), WRITERS[writer](13_000)
    before = read(data)
    for at in [3, len(data) - 6, *chance.sample(range(len(data)), 3)]:
        for changed in (data[:at] + b"7" + data[at + 1 :], data[:at]):
            alone = essence_or_refusal(lambda new=changed: parse(NAME, [new]))
            assert essence_or_refusal(lambda new=changed: read(new, before).content) == alone


@pytest.mark.parametrize("seed", range(12))
def test_damaged_gzip_is_called_so_whatever_it_inflates_to(seed):
    good = gzip.compress(text_until(13_000).encode(), 6, mtime=0) if seed % 2 else appended(13_300)
    at = (len(good) - 200) * seed // 11
    data = good[:at] + random.Random(seed).randbytes(200) + good[at + 200 :]
    chunks = [data[start : start + 50_000] for start in range(0, len(data), 50_000)]
    refusal = essence_or_refusal(lambda: parse(NAME, chunks))
    # Damage in the last bytes can look just like a file that is still being written.
    assert "gzip" in (refusal if isinstance(refusal, str) else refusal[-1])
    assert refusal == essence_or_refusal(lambda: read(data).content)


def test_after_a_change_in_the_header_the_same_blocks_are_not_parsed_again(monkeypatch):
    before = read(f"Written:09:00\n{text_until(13_000)}".encode())
    monkeypatch.delattr(parser, "read_block")
    after = read(gzip.compress(f"Written:09:30\n{text_until(13_000)}".encode(), 1), before)
    assert after.content.header["Written"] == "09:30"
    assert after.content.arcs == before.content.arcs
