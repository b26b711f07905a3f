#!/usr/bin/env python
"""Save the stream to standard output, or restore it from standard input.

The image has this as `dstec-snapshot`. It finds the broker by dstec's own settings. A backup is
gzip data: one line of JSON with the stream's configuration and state, then JetStream's snapshot.
"""

import gzip
import json
import sys
import zlib

import click

from dstec.base.retry import Retry
from dstec.command_line import Commands, complain, run_until_signalled, settings_with_logs
from dstec.errors import DstecError
from dstec.stream.bus.access import CONNECT_S, open_bus, outlasting_election, prepare_to_read
from dstec.stream.bus.connection import NO_STREAM, Bus, JetStreamError
from dstec.stream.bus.stream import stream_info
from dstec.stream.bus.subjects import STREAM

CHUNK_BYTES = 128 * 1024
TIMEOUT = "10m"  # For one request. The last of a restore waits until the broker has stored it all.
_ENDED_WELL = "204"


@click.group(cls=Commands, help=__doc__)
def main() -> None:
    """The group of the two commands."""


@main.command()
def save() -> None:
    """Write a backup to standard output. The daemons may go on running."""
    if sys.stdout.isatty():
        raise click.UsageError("a backup is binary: send it to a file, and use no terminal")
    run_until_signalled(_save())


@main.command()
@click.option("--replace", is_flag=True, help="Delete the stream first, if there is one.")
def restore(replace: bool) -> None:
    """Restore the backup on standard input. Stop every daemon first."""
    try:
        run_until_signalled(_restore(replace))
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise DstecError(f"standard input is not a whole backup: {error}") from None


async def _save() -> None:
    async with open_bus(settings_with_logs(None, {}), "reader") as bus:
        await prepare_to_read(bus)
        chunks = await bus.client.subscribe(bus.client.new_inbox())
        request = {"deliver_subject": chunks.subject, "chunk_size": CHUNK_BYTES}
        answer = await bus.api(f"STREAM.SNAPSHOT.{STREAM}", request)
        head = {"config": answer["config"], "state": answer["state"]}
        # Not a GzipFile, which would also write its end mark after a failure.
        packer, output = zlib.compressobj(level=1, wbits=31), sys.stdout.buffer
        output.write(packer.compress(json.dumps(head).encode() + b"\n"))
        while True:
            async with bus.deadline(60):
                chunk = await chunks.next_msg(timeout=None)
                if not chunk.data:
                    break
                output.write(packer.compress(chunk.data))
                if chunk.reply:
                    await chunk.respond(b"")
                    await bus.client.flush()
        if (status := chunk.headers or {}).get("Status", _ENDED_WELL) != _ENDED_WELL:
            raise DstecError(f"the broker broke off the backup: {' '.join(status.values())}")
        output.write(packer.flush())
        output.flush()
        complain(f"saved {head['state']['messages']:,} messages from the broker at {bus.label}")


async def _restore(replace: bool) -> None:
    backup = gzip.GzipFile(fileobj=sys.stdin.buffer)
    line = backup.readline(2**24)
    if not line.startswith(b'{"config": '):
        raise DstecError("standard input is not a backup that dstec-snapshot made")
    async with open_bus(settings_with_logs(None, {}), "writer") as bus:
        await bus.connect(CONNECT_S)
        exists = await _has_stream(bus)
        if exists and not replace:
            raise DstecError(
                f"the broker at {bus.label} has a stream: stop the daemons, and give --replace"
            )
        bus.settings = settings_with_logs(None, {"nats.timeout": TIMEOUT}).nats
        if exists:
            await bus.api(f"STREAM.DELETE.{STREAM}")
        target = await _begin_restore(bus, json.loads(line))
        try:
            while chunk := backup.read(CHUNK_BYTES):
                async with bus.deadline():
                    reply = await bus.client.request(target, chunk, bus.settings.timeout)
                if reply.data:
                    raise DstecError(f"the broker refused the backup: {reply.data.decode()}")
            state = (await bus.request(target, b""))["state"]
        except BaseException:
            complain("the restore is not complete: run it again before you start the daemons")
            raise
        complain(f"restored {state['messages']:,} messages to the broker at {bus.label}")


async def _begin_restore(bus: Bus, head: object) -> str:
    """Give the subject to send the snapshot to.

    A cluster's leader learns only after a while that a deleted stream's storage is free again.
    """

    def raise_if_final(error: JetStreamError) -> None:
        if error.cause != "stream_full":
            raise error

    answer = await Retry(1, 1, tries=120).call(
        lambda: bus.api(f"STREAM.RESTORE.{STREAM}", head), JetStreamError, raise_if_final
    )
    return str(answer["deliver_subject"])


async def _has_stream(bus: Bus) -> bool:
    try:
        await outlasting_election(lambda: stream_info(bus))
    except JetStreamError as error:
        if error.code != NO_STREAM:
            raise
        return False
    return True


if __name__ == "__main__":
    main()
