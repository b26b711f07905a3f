"""`dstec tail`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from dstec.cli.common import (
    StoppedError,
    broker_options,
    filter_options,
    parse_time,
    run_until_signalled,
    split_commas,
)
from dstec.messages import TYPES, Alert, Arc, File, Message, Record, Retraction
from dstec.wording import printable

if TYPE_CHECKING:
    from dstec.client.subscription import Subscription

_ROW = "{:<19}  {:<10}  {:<3}  {:<3}  {:<4}  {}"


@click.command()
@click.option(
    "--type", "types", multiple=True, callback=split_commas, help=f"Of {', '.join(TYPES)}."
)
@filter_options
@click.option(
    "--start",
    default="now",
    metavar="now|all|TIME",
    help="TIME is of publication: 2025-09-22T12:00, or 2h for two hours ago.",
)
@click.option("--durable", metavar="NAME", help="Resume where this name last stopped.")
@click.option("--count", "-n", type=click.IntRange(1), help="Exit after this many messages.")
@click.option("--json", "as_json", is_flag=True, help="JSON Lines on a terminal too.")
@broker_options
def tail(
    types: list[str],
    product: list[str],
    satellite: list[str],
    beacon: list[str],
    start: str,
    durable: str | None,
    count: int | None,
    as_json: bool,
    config: Path | None,
    nats: str | None,
) -> None:
    """Follow the stream: a table on a terminal, JSON Lines in a pipe."""
    from dstec.client.subscription import subscribe

    try:
        subscription = subscribe(
            nats,
            types=types,
            product=product,
            satellite=satellite,
            beacon=beacon,
            start="now"
            if start == "now"
            else "all"
            if start == "all"
            else parse_time(start, "--start"),
            durable=durable,
            config=config,
        )
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    with contextlib.suppress(StoppedError):
        run_until_signalled(_print(subscription, count, sys.stdout.isatty() and not as_json))


async def _print(subscription: "Subscription", count: int | None, table: bool) -> None:
    printed = 0
    async with subscription:
        if table:
            click.secho(_ROW.format("TIME (UTC)", "TYPE", "PRD", "SAT", "PRN", "DETAIL"), bold=True)
        async for message in subscription:
            line = _row(message).encode() if table else msgspec.json.encode(message)
            sys.stdout.buffer.write(line + b"\n")
            sys.stdout.buffer.flush()
            printed += 1
            if printed == count:
                return


def _row(message: Message) -> str:
    time = getattr(message, "time_utc", None) or getattr(message, "end", None)
    identity = (getattr(message, name, None) or "" for name in ("product", "satellite", "prn"))
    kind = message.__struct_config__.tag
    return printable(
        _ROW.format(f"{time:%F %T}" if time else "", kind, *identity, _detail(message))
    )


def _detail(message: Message) -> str:
    if isinstance(message, Record):
        return (
            f"dSTEC {message.dstec:7.2f} TECU  el {message.elevation:4.1f}  "
            f"IPP {message.ipp_lat:6.2f} {message.ipp_lon:7.2f}  {' '.join(message.flags)}"
        ).rstrip()
    if isinstance(message, Arc):
        site = message.site
        place = site and (site.name or f"{site.lat:.2f} {site.lon:.2f}")
        roti = "-" if message.roti is None else f"{message.roti:.2f}"
        flags = " ".join(message.flags)
        return f"{message.count} records  {place or 'not located'}  ROTI {roti}  {flags}".rstrip()
    if isinstance(message, Retraction):
        return message.arc + (" (superseded)" if message.superseded_by else "")
    if isinstance(message, File):
        news = (
            message.problem or f"{message.published.records:,} new of {message.records:,} records"
        )
        return f"{message.day} {message.outcome}: {news}"
    if isinstance(message, Alert):
        return f"{message.state.upper()} {message.kind}: {message.summary}"
    rms = "sign undetermined" if message.rms is None else f"RMS {message.rms:.3f} TECU"
    return f"{message.map}: {rms} over {message.count:,} rows"
