"""The messages of an atomic batch in NATS's wire form. publish() costs several times as much."""

from itertools import groupby

_NUMBERS = [b"%d" % number for number in range(1001)]  # A batch holds 1,000 messages.


class Frames:
    def __init__(self, batch_id: str) -> None:
        self.batch_id = batch_id
        self.count = 0
        self._parts: list[bytes] = []

    def add(self, subject: str, payloads: list[bytes], more_headers: bytes) -> None:
        """A frame is five parts, and each part is put in place for all the payloads at once."""
        before = b"NATS/1.0\r\nNats-Batch-Id: %b\r\nNats-Batch-Sequence: " % self.batch_id.encode()
        after = b"\r\n%b\r\n" % more_headers
        first, self.count = self.count + 1, self.count + len(payloads)
        numbers = _NUMBERS[first : self.count + 1]
        numbers += [b"%d" % number for number in range(first + len(numbers), self.count + 1)]
        sizes = list(map(len, payloads))
        heads: list[bytes] = []
        for digits, run in groupby(map(len, numbers)):
            own = sizes[len(heads) : len(heads) + len(list(run))]
            headers = len(before) + digits + len(after)
            start = b"HPUB %b %d " % (subject.encode(), headers)
            head_of = {size: b"%b%d\r\n%b" % (start, headers + size, before) for size in set(own)}
            heads += map(head_of.__getitem__, own)
        parts = [b"", b"", after, b"", b"\r\n"] * len(payloads)
        parts[0::5], parts[1::5], parts[3::5] = heads, numbers, payloads
        self._parts += parts

    def joined(self) -> bytes:
        return b"".join(self._parts)
