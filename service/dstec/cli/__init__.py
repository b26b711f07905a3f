"""The `dstec` command. Only the module of the command that runs is imported."""

from collections import UserDict
from importlib import import_module
from typing import Any

import click

from dstec.command_line import Commands
from dstec.version import __version__

# The module that defines each command, in the order of the help.
_MODULES = {
    "doctor": "extras.doctor.command",
    "run": "cli.run",
    "replay": "cli.replay",
    "backfill": "cli.backfill",
    "republish": "cli.run",
    "status": "cli.status",
    "silence": "cli.silence",
    "tail": "cli.tail",
    "read": "cli.files",
    "check": "cli.files",
    "export": "extras.tables.export_command",
    "report": "extras.report",
    "serve": "extras.serve.server",
    "compare": "extras.tables.compare",
    "score": "extras.maps.command",
    "combine": "extras.maps.command",
    "derive": "extras.derive.command",
    "schema": "cli.files",
}


class _OnDemand(UserDict[str, Any]):
    def __getitem__(self, name: str) -> Any:
        return getattr(import_module(f"dstec.{self.data[name]}"), name)


@click.group(
    cls=Commands,
    commands=_OnDemand(_MODULES),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dstec")
def main() -> None:
    """A live, exactly-once NATS event stream from CAS's DORIS dSTEC files.

    To see it work, try: dstec run --demo
    """
