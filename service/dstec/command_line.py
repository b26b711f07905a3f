"""What the commands share: options, exit codes, and stopping on a signal."""

import asyncio
import contextlib
import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import click
import msgspec

from dstec.base.output import is_stdout
from dstec.base.times import parse_day
from dstec.base.wording import printable
from dstec.config import Settings
from dstec.config.loading import load_settings
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.logs import configure_logs, print_traceback
from dstec.messages import TYPES
from dstec.redaction import register_process, scrub

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

EXIT_BAD_DATA = 1
EXIT_CANNOT_RUN = 2
_STOP_S = 4.5


class StoppedError(Exception):
    """SIGINT or SIGTERM came, and the command has cleaned up."""


class Commands(click.Group):
    """The group of commands. It turns each error into a line without secrets, and an exit code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        register_process(sys.argv[1:], os.environ)
        sys.excepthook = lambda kind, error, _: print_traceback(error)
        for name in ("stdout", "stderr"):
            if getattr(sys, name) is None:  # It was closed, as by `>&-`.
                setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.ClickException as error:  # It may quote an argument.
            error.show(shown := io.StringIO())
            click.echo(scrub(shown.getvalue()), err=True, nl=False)
            ctx.exit(error.exit_code)
        except DstecError as error:
            complain(str(error))
            ctx.exit(EXIT_BAD_DATA if isinstance(error, FileRefusedError) else EXIT_CANNOT_RUN)
        except StoppedError:
            ctx.exit(128 + signal.SIGINT)
        except BrokenPipeError:  # As in `dstec read FILE | head`.
            _discard_stdout()
            ctx.exit(0)
        except OSError as error:  # As when standard output is on a full disk.
            place = f"{error.filename}: " if error.filename else ""
            complain(f"{place}{error.strerror or describe(error)}")
            _discard_stdout()
            ctx.exit(EXIT_CANNOT_RUN)


def _discard_stdout() -> None:
    """Drop what cannot be written to standard output, or Python would try again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(text: str) -> None:
    """Print a warning or an error on standard error."""
    click.echo(f"dstec: {printable(text)}", err=True)


def say_where(broker: str, page: str | None) -> None:
    """Print where a daemon that has just started can be reached."""
    click.echo(f"\n  NATS       {broker}   (stream DSTEC)")
    click.echo(f"  Subjects   {'  '.join(f'dstec.{kind}.>' for kind in TYPES)}")
    if page:
        click.echo(f"  Live page  {page}")
    click.echo("  Subscribe  dstec tail --start all\n")


def print_json(value: object) -> None:
    """Print a value as indented JSON."""
    click.echo(msgspec.json.format(msgspec.json.encode(value)))


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int]
) -> None:
    """Print rows under bold headings. Columns are aligned right, but for those in `left`."""
    lines = [list(headings), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        cells = [
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        click.secho("  ".join(cells).rstrip(), bold=number == 0)


def run_until_signalled(work: Coroutine[Any, Any, T]) -> T:
    """Run a command's coroutine, and cancel it on SIGINT or SIGTERM.

    Raises StoppedError after a signal. From a task group it raises the first DstecError, bare.
    """

    async def guarded() -> T:
        task = asyncio.ensure_future(work)

        loop = asyncio.get_running_loop()
        # A call that is stuck, on a dead mount or a pipe with no reader, cannot be cancelled.
        # Commits are atomic, so it is safe to exit in the middle of one.
        last_resort = threading.Timer(_STOP_S, os._exit, [EXIT_CANNOT_RUN])
        last_resort.daemon = True

        def cancel() -> None:
            if not task.cancelling():
                task.cancel()

        def start_last_resort(*_: object) -> None:
            if last_resort.ident is None:
                last_resort.start()

        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, cancel)
            # The loop still hears of the signal. This handler runs even if the loop is stuck.
            signal.signal(number, start_last_resort)
        try:
            return await task
        except asyncio.CancelledError:
            raise StoppedError from None

    gc.freeze()  # A full collection would walk every imported module, and stall the loop.
    try:
        return asyncio.run(guarded())
    except BaseExceptionGroup as group:
        error: BaseException | None = group.subgroup(DstecError)
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if error is None:
            raise
        raise error from None


def run_until_stopped(work: Coroutine[Any, Any, object]) -> None:
    """Run a command that lasts, for which a signal is the normal end."""
    with contextlib.suppress(StoppedError):
        run_until_signalled(work)


def finish(is_whole: object, *warnings: str) -> NoReturn:
    """Print the warnings, and exit: with 0 if the result is whole, and else with 1."""
    for warning in warnings:
        complain(warning)
    sys.exit(0 if is_whole else EXIT_BAD_DATA)


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Read the settings from this TOML file.",
)
http_option = click.option(
    "--http",
    metavar="HOST:PORT|off",
    help='Serve the live page, the probes and the metrics at this address, or "off" for none.',
)
name_option = click.option(
    "--name", metavar="NAME", help="The name that CAS gave the file, if it now has another."
)
site_option = click.option(
    "--site",
    metavar="NAME",
    multiple=True,
    help='Take only this site, such as Toulouse or "12S 77W". It may be repeated.',
)


def broker_options(command: F) -> F:
    """Add --config and --nats to a command."""
    command = click.option(
        "--nats", metavar="URL", help="Use the broker at this address, and not dstec's own."
    )(command)
    return config_option(command)


def filter_options(command: F) -> F:
    """Add --product, --satellite and --beacon to a command."""
    for flags, noun, example in (
        (("--beacon", "--prn", "beacon"), "beacon", "L152"),
        (("--satellite",), "satellite", "H2C"),
        (("--product",), "product", "NRT"),
    ):
        text = f"Keep only this {noun}, such as {example}. It may be repeated."
        command = list_option(*flags, text=text)(command)
    return command


def parsed_by(parse: Callable[[Any], object]) -> Callable[..., object]:
    """The callback of a flag that `parse` reads. Its ValueError becomes a usage error."""

    def callback(ctx: click.Context, param: click.Parameter, value: object) -> object:
        try:
            return None if value is None else parse(value)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


def list_option(*flags: str, text: str, **more: Any) -> Callable[[F], F]:
    """A flag that may be repeated, or be given a list with commas."""
    split = parsed_by(lambda values: [it.strip() for value in values for it in value.split(",")])
    return click.option(*flags, multiple=True, callback=split, help=text, **more)


def day_option(*flags: str, text: str, required: bool = False) -> Callable[[F], F]:
    """A flag that names a day. For --to, a month stands for its last day."""
    day = parsed_by(partial(parse_day, end="--to" in flags))
    return click.option(*flags, callback=day, metavar="YYYY-MM-DD", required=required, help=text)


def settings_with_logs(
    config: Path | None, flags: Mapping[str, object], quiet: bool = False
) -> Settings:
    """Load the settings, and set up logging by them. `quiet` leaves out the info events."""
    settings = load_settings(config, flags)
    configure_logs(settings.log, quiet=quiet)
    return settings


def report_beside(*outputs: Path | None) -> contextlib.AbstractContextManager[object]:
    """Within this, what is printed goes to standard error if an output file is standard output."""
    taken = any(path and is_stdout(path) for path in outputs)
    return contextlib.redirect_stdout(sys.stderr if taken else sys.stdout)
