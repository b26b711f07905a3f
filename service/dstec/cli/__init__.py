"""The `dstec` command. Each command imports what it needs when it runs, so all start quickly."""

import importlib
import pkgutil

import click

from dstec.cli.common import Commands
from dstec.version import __version__


def _commands() -> list[click.Command]:
    names = [module.name for module in pkgutil.iter_modules(__path__, f"{__name__}.")]
    found = [each for name in names for each in vars(importlib.import_module(name)).values()]
    return [each for each in found if isinstance(each, click.Command)]


@click.group(
    cls=Commands,
    commands=_commands(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dstec")
def main() -> None:
    """A live, exactly-once NATS event stream from CAS's DORIS dSTEC files.

    To see it work, try: dstec run --demo
    """
