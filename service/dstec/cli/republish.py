"""`dstec republish`."""

import sys
from pathlib import Path

import click

from dstec.cli.common import EXIT_BAD_DATA, broker_options, run_until_signalled, settings_with_logs
from dstec.wording import counted


@click.command()
@click.argument(
    "files", nargs=-1, required=True, metavar="FILE...", type=click.Path(path_type=Path)
)
@broker_options
def republish(files: tuple[Path, ...], config: Path | None, nats: str | None) -> None:
    """Publish exactly these files, even if they are stale.

    Each takes the place of the published version, and stands until a source has a version that
    it did not have before. Nothing is published if one of them cannot be read whole.
    """
    from dstec.ingest.republish import republish as run_republish

    settings = settings_with_logs(config, {"nats.url": nats}, quiet=True)
    results = run_until_signalled(run_republish(settings, files))
    for file, outcome, records in results:
        said = {"accepted": f"published, with {counted(records, 'record')}", "known": "unchanged"}
        click.echo(f"{file}: {said.get(outcome, outcome)}")
    whole = all(outcome in ("accepted", "unchanged", "known") for _, outcome, _ in results)
    sys.exit(0 if whole else EXIT_BAD_DATA)
