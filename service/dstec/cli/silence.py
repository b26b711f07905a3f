"""`dstec silence`."""

import time
from functools import partial
from pathlib import Path

import click

from dstec import command_line
from dstec.base.times import parse_duration
from dstec.base.wording import moment
from dstec.config import KINDS
from dstec.config.loading import load_settings
from dstec.daemon.one_off import one_off
from dstec.daemon.status.report import SilenceStatus
from dstec.formats.parsing.gpstime import utc
from dstec.messages import Alert
from dstec.stream.bus.subjects import token
from dstec.stream.state.alerts import SILENCES, AlertState, Silence, Silences
from dstec.stream.state.subjects import ALERT_STATE
from dstec.stream.state.tables import change_state, read_state


@click.command(epilog=f"The kinds are {', '.join(KINDS)}.")
@click.argument("kind", required=False, type=click.Choice(KINDS), metavar="[KIND]")
@click.argument("key", required=False)
@click.option(
    "--for",
    "length_s",
    metavar="DURATION",
    callback=command_line.parsed_by(parse_duration),
    help="How long it lasts, such as 6h or 2d.",
)
@click.option("--why", metavar="TEXT", help="The reason, for whoever finds the silence.")
@click.option("--end", is_flag=True, help="End the silence of KEY, or every silence of KIND.")
@click.option("--list", "listing", is_flag=True, help="List the silences, as with no arguments.")
@click.option("--json", "as_json", is_flag=True, help="Print the silences as JSON.")
@command_line.broker_options
def silence(
    kind: str | None,
    key: str | None,
    length_s: float | None,
    why: str | None,
    end: bool,
    listing: bool,
    as_json: bool,
    config: Path | None,
    nats: str | None,
) -> None:
    """Keep alerts from the notifiers for a while, or list the silences.

    With no KEY, every alert of the KIND is silenced. `dstec status` shows each alert's key in
    square brackets. A silenced alert is still published, and still counts in `dstec status`.
    """
    setting = length_s is not None or why is not None
    if setting + end + listing > 1 or (kind is None and (setting or end)):
        raise click.UsageError("give KIND with --for and --why, or KIND with --end, or --list")
    key, reason = key and token(key), (why or "").strip()
    changes = bool(kind and not listing)
    if changes and not (end or (length_s and reason)):
        raise click.UsageError('a silence needs a length and a reason: --for 6h --why "..."')

    def change(state: Silences, now: float) -> None:
        if kind and end:
            state.end(kind, key, now)
        elif kind and length_s:
            state.add(kind, key, length_s, reason, now)

    async def apply() -> tuple[list[Silence], list[Alert]]:
        """Store the change, if any. Gives the silences then in force, and the firing alerts."""
        settings, now = load_settings(config, {"nats.url": nats}), time.time()
        async with one_off(settings, "writer" if changes else "reader", make_stream=False) as run:
            state = await change_state(run.bus, SILENCES, Silences, partial(change, now=now))
            _, alerts = await read_state(run.bus, ALERT_STATE, AlertState)
            return state.in_force(now), alerts.firing()

    silences, firing = command_line.run_until_signalled(apply())
    if listing and kind:
        silences = [each for each in silences if each.kind == kind]
    if setting and not any(each.kind == kind and key in (None, each.key) for each in firing):
        keys = ", ".join(each.key for each in firing if each.kind == kind)
        command_line.complain(
            "it is set, but no such alert is firing now" + f" (only {keys})" * bool(keys)
        )
    if as_json:
        command_line.print_json(
            [SilenceStatus(it.kind, it.key, utc(it.until), it.why) for it in silences]
        )
    elif silences:
        rows = [[it.kind, it.key or "(every key)", moment(it.until), it.why] for it in silences]
        command_line.print_table(["KIND", "KEY", "UNTIL", "WHY"], rows, left=range(4))
    else:
        click.echo("No alert is silenced.")
