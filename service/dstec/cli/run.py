"""`dstec run`."""

import contextlib
import sys
from pathlib import Path

import click

from dstec.cli.common import EXIT_BAD_DATA, StoppedError, broker_options, run_until_signalled


@click.command()
@broker_options
@click.option("--drop", metavar="DIR", help="A folder to watch. With no source named: ./drop.")
@click.option(
    "--remote", metavar="URL", multiple=True, help="An archive to poll, or cas. May be repeated."
)
@click.option("--http", metavar="HOST:PORT|off", help="For the page, probes and metrics.")
@click.option("--poll", metavar="SECONDS", help="How often to look at each source.")
@click.option("--once", is_flag=True, help="Take what is there now and exit: 1 if one is refused.")
@click.option("--force", is_flag=True, help="With --once, take stale versions too.")
@click.option("--demo", is_flag=True, help="Follow a simulated archive, on a broker of its own.")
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
    from dstec.config.loading import load_settings
    from dstec.telemetry.logs import configure_logs

    flags = {
        "nats.url": nats,
        "drop.path": drop,
        "remote.url": remote or None,
        "http.listen": http,
        "remote.poll": poll,
        "drop.poll": poll,
        "drop.rescan": poll,
    }
    settings = load_settings(config, flags)
    configure_logs(settings.log)
    from dstec import daemon

    if once:
        sys.exit(0 if run_until_signalled(daemon.run_once(settings, force)) else EXIT_BAD_DATA)
    with contextlib.suppress(StoppedError):
        if demo:
            from dstec.simulator.demo import run_demo

            run_until_signalled(run_demo(settings, _say_where))
        else:
            run_until_signalled(daemon.run_forever(settings, _say_where))
    daemon.log.info("stopped")


def _say_where(broker: str, page: str | None) -> None:
    click.echo(f"\n  NATS       {broker}   (stream DSTEC, subjects dstec.>)")
    if page:
        click.echo(f"  Live page  {page}")
    click.echo("  Subscribe  dstec tail --start all\n")
