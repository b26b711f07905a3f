"""`dstec tail`."""

import contextlib
import os
import shutil
import sys
import warnings
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click
import msgspec

from dstec.cli.common import (
    EXIT_BAD_DATA,
    StoppedError,
    broker_options,
    complain,
    filter_options,
    run_until_signalled,
    split_commas,
)
from dstec.messages import TYPES
from dstec.times import parse_time

if TYPE_CHECKING:
    from dstec.client.subscription import Subscription


@click.command()
@click.option(
    "--type",
    "types",
    multiple=True,
    callback=split_commas,
    help=f"Show only these types of message: {', '.join(TYPES)}. May be repeated.",
)
@filter_options
@click.option(
    "--start",
    metavar="now|all|TIME",
    help="Begin with new messages (now), with the oldest (all), or with those published since "
    "a time, such as 2025-09-22T12:00, or 2h for two hours ago. The default is now, or all "
    "with --no-follow.",
)
@click.option("--no-follow", is_flag=True, help="Exit at the stream's present end.")
@click.option(
    "--durable",
    metavar="NAME",
    help="Remember the position under this name, and resume there next time.",
)
@click.option("--count", "-n", type=click.IntRange(1), help="Exit after this many messages.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON Lines on a terminal too.")
@broker_options
def tail(
    types: list[str],
    product: list[str],
    satellite: list[str],
    beacon: list[str],
    start: str | None,
    no_follow: bool,
    durable: str | None,
    count: int | None,
    as_json: bool,
    config: Path | None,
    nats: str | None,
) -> None:
    """Follow the stream: a table on a terminal, JSON Lines in a pipe.

    The exit code is 1 if messages expired before a --durable name could get them.
    """
    from dstec.client.subscription import subscribe
    from dstec.errors import MissingDataWarning

    try:
        subscription = subscribe(
            nats,
            types=types,
            product=product,
            satellite=satellite,
            beacon=beacon,
            start=_start_of(start),
            follow=not no_follow,
            durable=durable,
            config=config,
        )
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    warned: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        warned.add(category)
        complain(str(message))

    with warnings.catch_warnings(), contextlib.suppress(StoppedError):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        run_until_signalled(_print(subscription, count, sys.stdout.isatty() and not as_json))
    if MissingDataWarning in warned:
        sys.exit(EXIT_BAD_DATA)


def _start_of(text: str | None) -> datetime | Literal["now", "all"] | None:
    match text:
        case None | "now" | "all":
            return text
    try:
        return parse_time(text)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--start") from None


async def _print(subscription: "Subscription", count: int | None, table: bool) -> None:
    from dstec.cli.tail_table import HEADING, lines_of

    printed, colour = 0, not os.environ.get("NO_COLOR")
    async with subscription:
        if table:
            click.secho(HEADING, bold=True, color=colour)
        async for message in subscription:
            if table:
                lines = lines_of(message, shutil.get_terminal_size().columns)
                click.echo("\n".join(lines), color=colour)
            else:
                sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")
                sys.stdout.buffer.flush()
            printed += 1
            if printed == count:
                return
