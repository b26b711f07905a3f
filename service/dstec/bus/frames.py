"""The messages of an atomic batch in NATS's wire form. publish() costs several times as much."""


class Frames:
    def __init__(self, batch_id: str) -> None:
        self.batch_id = batch_id
        self._frames: list[bytes] = []

    @property
    def count(self) -> int:
        return len(self._frames)

    def add(self, subject: str, payloads: list[bytes], more_headers: bytes) -> None:
        before = b"NATS/1.0\r\nNats-Batch-Id: %b\r\nNats-Batch-Sequence: " % self.batch_id.encode()
        after = b"\r\n%b\r\n" % more_headers
        template = b"HPUB %b %%d %%d\r\n%b%%d%b%%b\r\n" % (subject.encode(), before, after)
        fixed = len(before) + len(after) + 1
        self._frames += [
            template
            % (size := fixed + (number > 9) + (number > 99), size + len(payload), number, payload)
            for number, payload in enumerate(payloads, len(self._frames) + 1)
        ]

    def joined(self) -> bytes:
        return b"".join(self._frames)
