"""`dstec serve`."""

import contextlib
from pathlib import Path

import click

from dstec.command_line import (
    StoppedError,
    broker_options,
    run_until_signalled,
    settings_with_logs,
)


@click.command()
@click.argument("sources", nargs=-1, metavar="[SOURCE]...")
@click.option("--http", metavar="HOST:PORT", help="Where to listen. The default is 127.0.0.1:8083.")
@broker_options
def serve(
    sources: tuple[str, ...], http: str | None, config: Path | None, nats: str | None
) -> None:
    """Serve records, arcs and activity as HAPI, and arcs as GeoJSON.

    They come from the stream, unless SOURCE names files, folders or a dataset. New data is served
    as it comes. The server only reads, and asks for no password.
    """
    from dstec.extras.serve import server
    from dstec.extras.tables.scan import is_broker

    if nats and sources:
        raise click.UsageError("give SOURCE or --nats, but not both")
    if http == "off":
        raise click.UsageError("--http must be HOST:PORT")
    broker = nats or next(filter(is_broker, sources), None)
    settings = settings_with_logs(config, {"nats.url": broker, "http.listen": http})
    with contextlib.suppress(StoppedError):
        run_until_signalled(server.serve(sources, settings, http or ""))
