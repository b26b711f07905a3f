"""`dstec silence`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.base.times import parse_duration
from dstec.base.wording import moment
from dstec.command_line import (
    broker_options,
    complain,
    print_json,
    print_table,
    run_until_signalled,
)
from dstec.config import KINDS

if TYPE_CHECKING:
    from dstec.config import Settings
    from dstec.messages import Alert
    from dstec.stream.state.alerts import Silence, Silences

SilenceEdit = Callable[["Silences", float], None]  # It is given the state and the time.


@click.command(epilog=f"The kinds are {', '.join(KINDS)}.")
@click.argument("kind", required=False, type=click.Choice(KINDS), metavar="[KIND]")
@click.argument("key", required=False)
@click.option("--for", "length", metavar="DURATION", help="How long it lasts, such as 6h or 2d.")
@click.option("--why", metavar="TEXT", help="The reason, for whoever finds the silence.")
@click.option("--end", is_flag=True, help="End the silence of KEY, or every silence of KIND.")
@click.option("--list", "listing", is_flag=True, help="List the silences, as with no arguments.")
@click.option("--json", "as_json", is_flag=True, help="Print the silences as JSON.")
@broker_options
def silence(
    kind: str | None,
    key: str | None,
    length: str | None,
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
    from dstec.config.loading import load_settings
    from dstec.daemon.status.report import SilenceStatus
    from dstec.formats.parsing.gpstime import utc
    from dstec.stream.bus.subjects import token

    setting = length is not None or why is not None
    if setting + end + listing > 1 or (kind is None and (setting or end)):
        raise click.UsageError("give KIND with --for and --why, or KIND with --end, or --list")
    key = key and token(key)
    change = None
    if kind and not listing:
        change = _ending(kind, key) if end else _setting(kind, key, length, why)
    silences, firing = run_until_signalled(
        _apply(load_settings(config, {"nats.url": nats}), change)
    )
    if listing and kind:
        silences = [each for each in silences if each.kind == kind]
    if setting and not any(each.kind == kind and key in (None, each.key) for each in firing):
        keys = ", ".join(each.key for each in firing if each.kind == kind)
        complain("it is set, but no such alert is firing now" + f" (only {keys})" * bool(keys))
    if as_json:
        print_json([SilenceStatus(it.kind, it.key, utc(it.until), it.why) for it in silences])
    elif silences:
        rows = [[it.kind, it.key or "(every key)", moment(it.until), it.why] for it in silences]
        print_table(["KIND", "KEY", "UNTIL", "WHY"], rows, left=range(4))
    else:
        click.echo("No alert is silenced.")


def _setting(kind: str, key: str | None, length: str | None, why: str | None) -> SilenceEdit:
    """Check --for and --why, and give the change that adds the silence."""
    reason = (why or "").strip()
    if length is None or not reason:
        raise click.UsageError('a silence needs a length and a reason: --for 6h --why "..."')
    try:
        length_s = parse_duration(length)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--for") from None
    if not length_s:
        raise click.BadParameter("it must be more than zero", param_hint="--for")
    return lambda silences, now: silences.add(kind, key, length_s, reason, now)


def _ending(kind: str, key: str | None) -> SilenceEdit:
    return lambda silences, now: silences.end(kind, key, now)


async def _apply(
    settings: "Settings", change: SilenceEdit | None
) -> tuple[list["Silence"], list["Alert"]]:
    """Store the change, if any. Gives the silences then in force, and the firing alerts."""
    from dstec.daemon.one_off import one_off
    from dstec.stream.state.alerts import SILENCES, AlertState, Silences
    from dstec.stream.state.subjects import ALERT_STATE
    from dstec.stream.state.tables import change_state, read_state

    def apply(state: Silences) -> None:
        if change:
            change(state, now)

    async with one_off(settings, "writer" if change else "reader", make_stream=False) as (bus, _):
        now = time.time()
        state = await change_state(bus, SILENCES, Silences, apply)
        alerts = (await read_state(bus, ALERT_STATE, AlertState))[1]
        return state.in_force(now), alerts.firing()
