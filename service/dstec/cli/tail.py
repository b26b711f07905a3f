"""`dstec tail`, and the table in which it shows messages on a terminal."""

import os
import shutil
import sys
import textwrap
import warnings
from typing import Any

import click
import msgspec

from dstec import command_line, messages
from dstec.base.times import parse_time
from dstec.base.wording import counted, printable
from dstec.client.subscription import Subscription, subscribe
from dstec.errors import MissingDataWarning
from dstec.formats.ionosphere.sites import site_name
from dstec.messages import TYPES, Activity, Alert, Arc, File, Message, Record, Retraction, Score

_COLUMNS = "{:<19} {:<6} {:<3} {:<3} {:<4}"
HEADING = _COLUMNS.format("TIME (UTC)", "TYPE", "PRD", "SAT", "PRN") + " DETAIL"
_INDENT = " " * 4
_COLOURS = {"critical": "red", "warning": "yellow"}


@click.command()
@command_line.list_option(
    "--type",
    "types",
    text=f"Show only these types of message: {', '.join(TYPES)}. May be repeated.",
)
@command_line.filter_options
@command_line.site_option
@click.option(
    "--start",
    metavar="now|all|TIME",
    callback=command_line.parsed_by(
        lambda text: text if text in ("now", "all") else parse_time(text)
    ),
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
@command_line.broker_options
def tail(
    nats: str | None, no_follow: bool, count: int | None, as_json: bool, **choices: Any
) -> None:
    """Follow the stream: a table on a terminal, JSON Lines in a pipe.

    The exit code is 1 if messages expired before a --durable name could get them.
    """
    try:
        given = {name: value for name, value in choices.items() if value not in ([], ())}
        subscription = subscribe(nats, follow=not no_follow, **given)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    warned: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        warned.add(category)
        command_line.complain(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        command_line.run_until_stopped(
            _print(subscription, count, sys.stdout.isatty() and not as_json)
        )
    command_line.finish(MissingDataWarning not in warned)


async def _print(subscription: Subscription, count: int | None, table: bool) -> None:
    """Print messages as table rows or JSON Lines, until `count` of them or the end."""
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


def lines_of(message: Message, width: int) -> list[str]:
    """A message as a row of the table. What does not fit goes on indented lines, uncut."""
    time = getattr(message, "time_utc", None) or getattr(message, "end", None)
    identity = (getattr(message, name, None) or "" for name in ("product", "satellite", "prn"))
    kind = "ALERT" if isinstance(message, Alert) else message.__struct_config__.tag
    start = _COLUMNS.format(f"{time:%F %T}" if time else "", kind, *identity)
    if not isinstance(message, Record | Arc):
        start = start.rstrip()
    text = printable(" ".join([start, *_detail(message)]))
    lines = textwrap.wrap(
        text, width, subsequent_indent=_INDENT, break_on_hyphens=False, break_long_words=False
    )
    if isinstance(message, Alert):
        firing = message.state == "firing"
        colour = _COLOURS.get(message.severity, "cyan") if firing else "green"
        return [click.style(line, fg=colour, bold=firing) for line in lines]
    if isinstance(message, File) and message.problem:
        return [click.style(line, fg="yellow") for line in lines]
    return lines


def _detail(message: Message) -> list[str]:
    """The text of the DETAIL column, in parts."""
    if isinstance(message, Record):
        return [
            f"dSTEC {message.dstec:7.2f}",
            f" el {message.elevation:4.1f}",
            f" IPP {message.ipp_lat:5.1f} {message.ipp_lon:6.1f}",
            *message.flags,
        ]
    if isinstance(message, Arc):
        site = message.site
        place = site and (site_name(site) or f"{site.lat:.2f} {site.lon:.2f}")
        return [
            f"irreg {_number(message.irregularity):>4}",
            f" ROTI {_number(message.roti):>5}",
            f" {place or 'not located'}",
            *message.flags,
        ]
    if isinstance(message, Retraction):
        return ["superseded:" if message.superseded_by else "withdrawn:", message.arc]
    if isinstance(message, File):
        news = f"{message.published.records:,} new of {message.records:,}"
        return [f"{message.day} {message.outcome}:", message.problem or news]
    if isinstance(message, Alert):
        return [f"{message.state.upper()} {message.kind}:", message.summary]
    if isinstance(message, Activity):
        sites = [f"{site.name} {site.ratio:.1f}" for site in message.sites[:2]]
        level = "quiet (no unusual irregularity)" if message.level == "quiet" else message.level
        return [
            f"{message.zone} {level}:",
            f"{_number(message.activity)} times usual,",
            counted(message.arcs, "arc"),
            *(
                f" TEC {side} {ratio:.2f}"
                for side, ratio in messages.tec_ratios_of(message).items()
            ),
            *(f" {each}" for each in sites),
            *([f" revision {message.revision}"] if message.revision > 1 else []),
        ]
    return _score(message)


def _score(score: Score) -> list[str]:
    """The details of a score message."""
    if score.rms is None:
        return [f"{score.map}:", "sign undetermined", f"over {score.count:,} rows"]
    fitted = [] if score.fitted_rms is None else [f"fitted RMS {score.fitted_rms:.3f},"]
    return [f"{score.map}:", *fitted, f"RMS {score.rms:.3f} TECU", f"over {score.count:,} rows"]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"
