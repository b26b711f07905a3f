"""`dstec forget`."""

import sys
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.base.wording import counted
from dstec.command_line import (
    EXIT_BAD_DATA,
    broker_options,
    complain,
    day_flag,
    run_until_signalled,
)
from dstec.formats.parsing.names import FileName, listed

if TYPE_CHECKING:
    from dstec.config import Settings


@click.command(short_help="Do without the files that were lost when the broker came back empty.")
@click.option(
    "--from", "first", callback=day_flag, metavar="YYYY-MM-DD", required=True, help="The first day."
)
@click.option(
    "--to", "last", callback=day_flag, metavar="YYYY-MM-DD", required=True, help="The last day."
)
@broker_options
def forget(first: date, last: date, config: Path | None, nats: str | None) -> None:
    """Stop reporting the files of some days that were lost when the broker came back empty.

    Use it if no source has them any more. It deletes no message, and a forgotten file is still
    published if it turns up. The exit code is 1 if those days have no such file.
    """
    from dstec.config.loading import load_settings

    if last < first:
        raise click.UsageError("--to is before --from")
    names = run_until_signalled(_forget(load_settings(config, {"nats.url": nats}), first, last))
    if not names:
        complain(
            f"no file from {first} to {last} was lost with the broker's store. One that is lost "
            "in part is reported until `dstec backfill` restores it, or it expires"
        )
        sys.exit(EXIT_BAD_DATA)
    click.echo(f"Forgot {counted(len(names), 'file')}: {listed(names)}")


async def _forget(settings: "Settings", first: date, last: date) -> list[FileName]:
    from dstec.daemon.one_off import one_off
    from dstec.stream.state.audit import forget_vanished

    async with one_off(settings, "writer", make_stream=False) as run:
        return await forget_vanished(run.bus, first, last)
