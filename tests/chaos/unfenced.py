"""The dstec command with its fence removed, to show that the suite would notice."""

from dstec.cli import main
from dstec.stream.bus.connection import Bus

fenced_request = Bus.request


async def request(bus, subject, payload, headers=None):
    if headers:
        del headers["Nats-Expected-Last-Subject-Sequence"]
    return await fenced_request(bus, subject, payload, headers)


if __name__ == "__main__":
    Bus.request = request
    main()
