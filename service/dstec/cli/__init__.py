"""The `dstec` command. Each command imports what it needs when it runs, so all start quickly."""

import click

from dstec.cli.backfill import backfill
from dstec.cli.common import Commands
from dstec.cli.compare import compare
from dstec.cli.derive import derive
from dstec.cli.doctor import doctor
from dstec.cli.export import export, serve
from dstec.cli.files import check, read, schema
from dstec.cli.run import republish, run
from dstec.cli.score import combine, score
from dstec.cli.silence import silence
from dstec.cli.status import status
from dstec.cli.tail import tail
from dstec.version import __version__


@click.group(
    cls=Commands,
    commands=[
        *(doctor, run, backfill, republish, status, silence, tail),
        *(read, check, export, serve, compare, score, combine, derive, schema),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dstec")
def main() -> None:
    """A live, exactly-once NATS event stream from CAS's DORIS dSTEC files.

    To see it work, try: dstec run --demo
    """
