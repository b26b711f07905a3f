"""`dstec replay`."""

import contextlib
import math
from pathlib import Path

import click
from msgspec.structs import replace

from dstec import command_line
from dstec.base.progress import progress_bar
from dstec.base.times import parse_duration
from dstec.base.wording import counted, printable
from dstec.cli.extras import daemon_extras
from dstec.config import NatsSettings, Settings
from dstec.errors import DstecError
from dstec.extras.replay.player import Player, deliveries_of
from dstec.extras.tables.files import dstec_files, versions_by_day
from dstec.formats.parsing.gpstime import utc
from dstec.formats.parsing.names import FileName, mixed_producers

_HOUR_S = 3600


def _piece_s(text: str) -> float:
    if (seconds := parse_duration(text)) < 60:
        raise ValueError('it must be a minute or more, such as "10m" or "2h"')
    return seconds


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--speed",
    type=click.FloatRange(0, min_open=True),
    default=600,
    help="Run this many times as fast as real time. At the default, 600, a day takes 144 s.",
)
@click.option(
    "--every",
    default="2h",
    metavar="DURATION",
    callback=command_line.parsed_by(_piece_s),
    help="Deliver a piece for each so much data. The default is 2h.",
)
@click.option(
    "--nats",
    metavar="URL",
    help="Publish to this broker, and not to one that is thrown away. It must hold no real stream.",
)
@command_line.http_option
@click.option("--keep", is_flag=True, help="Keep the page and the broker up after the data ends.")
@click.option("--notify", is_flag=True, help="Send the alerts to the notifiers in the settings.")
@command_line.config_option
def replay(
    files: tuple[str, ...],
    speed: float,
    every: float,
    nats: str | None,
    http: str | None,
    keep: bool,
    notify: bool,
    config: Path | None,
) -> None:
    """Run the daemon on past files or folders, as if they were arriving now.

    Each grows in pieces, as an NRT file, on a clock that starts on the first file's day. Messages
    are marked as simulated. The exit code is 1 if a file is refused or unfinished.
    """
    if math.isnan(speed):
        raise click.BadParameter("it must be a number", param_hint="--speed")
    settings = _for_replay(
        command_line.settings_with_logs(config, {"http.listen": http}, True), nats, notify
    )
    paths = _one_path_each(files)
    start, end = min(paths).start_unix_s, max(paths).end_unix_s
    unreached = sorted({name.start_unix_s for name in paths})

    def on_time(now: float) -> None:
        show_done(int((min(now, end) - start) / _HOUR_S))
        while unreached and now >= unreached[0]:
            click.echo(f"Replaying {utc(unreached.pop(0) + _HOUR_S):%F}", err=True)

    def on_end() -> None:
        bar.close()
        click.echo("The data has ended, and the clock stands still. Ctrl-C stops it.", err=True)
        ended.append(True)

    ended: list[bool] = []
    player = Player(deliveries_of(paths, every), start, speed, on_time, on_end if keep else None)
    with contextlib.ExitStack() as bar:
        show_done = bar.enter_context(progress_bar("Hours", round((end - start) / _HOUR_S)))
        try:
            command_line.run_until_signalled(
                player.play(settings, daemon_extras(), command_line.say_where)
            )
        except command_line.StoppedError:
            if not ended:
                raise
    whole = len(paths) - len(player.left_out)
    click.echo(f"Replayed {counted(whole, 'file')}, in {counted(player.health.files, 'piece')}.")
    faults = [f"{file} is {it}: run dstec check on it" for file, it in player.left_out.items()]
    command_line.finish(not faults, *faults)


def _for_replay(given: Settings, nats: str | None, notify: bool) -> Settings:
    """The settings without what leads to the real world, unless a flag asks for it."""
    if notify and not (given.notify.webhook or given.notify.alertmanager):
        raise click.UsageError("--notify needs notify.webhook or notify.alertmanager to be set")
    return Settings(
        nats=replace(given.nats, url=nats) if nats else NatsSettings(),
        arcs=given.arcs,
        alerts=given.alerts,
        notify=given.notify if notify else Settings().notify,
        http=given.http,
        log=given.log,
    )


def _one_path_each(files: tuple[str, ...]) -> dict[FileName, str]:
    """The path of each daily file. Raises DstecError if the files cannot share one stream."""
    days = versions_by_day(dstec_files(files))
    for sentence in mixed_producers(days):
        raise DstecError(sentence)
    for first, *others in days.values():
        if others:
            both = printable(f"{first} and {others[0]}")
            raise DstecError(f"{both} are versions of one file: choose one")
    return {name: copies[0] for name, copies in days.items()}
