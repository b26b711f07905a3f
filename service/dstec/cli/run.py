"""`dstec run` and `dstec republish`, which publish files."""

from pathlib import Path

import click

from dstec import command_line
from dstec.base.wording import counted
from dstec.cli.extras import daemon_extras, once_extras, stream_extras
from dstec.daemon import run as daemon
from dstec.daemon.one_off import republish as run_republish


@click.command()
@command_line.broker_options
@click.option(
    "--drop", metavar="DIR", help="Watch this folder. With no source named, ./drop is watched."
)
@click.option(
    "--remote",
    metavar="URL",
    multiple=True,
    help='Poll the archive at this address, or "cas" for CAS\'s own. It may be repeated.',
)
@command_line.http_option
@click.option("--poll", metavar="SECONDS", help="Look at each source this often.")
@click.option(
    "--once",
    is_flag=True,
    help="Take what is there now, and exit. The exit code is 1 if a source failed, an archive "
    "has no file, a file was refused, or a version with new rows was withheld as stale.",
)
@click.option("--force", is_flag=True, help="With --once, publish stale versions too.")
@click.option("--demo", is_flag=True, help="Replay simulated days, on a broker of its own.")
def run(
    config: Path | None,
    nats: str | None,
    drop: str | None,
    remote: tuple[str, ...],
    http: str | None,
    poll: str | None,
    once: bool,
    force: bool,
    demo: bool,
) -> None:
    """Run the daemon: files in, messages out."""
    if demo and (nats or drop or remote or once):
        raise click.UsageError(
            "--demo takes no --nats, --drop, --remote or --once: simulated data never mixes "
            "with a real stream"
        )
    if force and not once:
        raise click.UsageError("--force needs --once, or two mirrors could undo each other")

    flags = {
        "nats.url": nats,
        "drop.path": drop,
        "remote.url": remote or None,
        "http.listen": http,
        "remote.poll": poll,
        "drop.poll": poll,
        "drop.rescan": poll,
    }
    settings = command_line.settings_with_logs(config, flags)
    if once:
        command_line.finish(
            command_line.run_until_signalled(
                daemon.run_once(settings, force, once_extras(settings))
            )
        )
    if demo:
        from dstec.extras.replay.demo import run_demo
    work = run_demo if demo else daemon.run_forever
    command_line.run_until_stopped(work(settings, daemon_extras(), command_line.say_where))
    daemon.log.info("stopped")


@click.command()
@click.argument(
    "files", nargs=-1, required=True, metavar="FILE...", type=click.Path(path_type=Path)
)
@command_line.broker_options
def republish(files: tuple[Path, ...], config: Path | None, nats: str | None) -> None:
    """Publish exactly these files, even if they are stale.

    Each takes the place of the published version, and stands until a source has a version that
    it did not have before. Nothing is published if one of them cannot be read whole.
    """
    settings = command_line.settings_with_logs(config, {"nats.url": nats}, quiet=True)
    results = command_line.run_until_signalled(run_republish(settings, files, stream_extras()))
    for file, outcome, records in results:
        said = {"accepted": f"published, with {counted(records, 'record')}", "known": "unchanged"}
        click.echo(f"{file}: {said.get(outcome, outcome)}")
    command_line.finish(
        all(outcome in ("accepted", "unchanged", "known") for _, outcome, _ in results)
    )
