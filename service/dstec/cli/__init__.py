"""The `dstec` command. Each command imports what it needs when it runs, so all start quickly."""

import click

from dstec.cli.backfill import backfill
from dstec.cli.files import check, read, schema
from dstec.cli.forget import forget
from dstec.cli.replay import replay
from dstec.cli.run import republish, run
from dstec.cli.silence import silence
from dstec.cli.status import status
from dstec.cli.tail import tail
from dstec.command_line import Commands
from dstec.extras.derive.command import derive
from dstec.extras.doctor.command import doctor
from dstec.extras.maps.command import combine, score
from dstec.extras.report.command import report
from dstec.extras.serve.command import serve
from dstec.extras.tables.compare_command import compare
from dstec.extras.tables.export_command import export
from dstec.version import __version__


@click.group(
    cls=Commands,
    commands=[
        *(doctor, run, replay, backfill, republish, status, silence, forget, tail),
        *(read, check, export, report, serve, compare, score, combine, derive, schema),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dstec")
def main() -> None:
    """A live, exactly-once NATS event stream from CAS's DORIS dSTEC files.

    To see it work, try: dstec run --demo
    """
