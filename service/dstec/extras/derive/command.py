"""`dstec derive`."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import date
from pathlib import Path

import click

from dstec import command_line
from dstec.base.progress import with_progress
from dstec.base.wording import counted, printable
from dstec.errors import FileRefusedError
from dstec.extras.derive.days import Change, Folder
from dstec.extras.derive.files import files_in, read_bytes
from dstec.extras.derive.network import FLYING, SATELLITES, Satellite, read_positions
from dstec.extras.derive.orbits import Orbits, is_address
from dstec.extras.derive.rinex import read_rinex
from dstec.extras.derive.stec import Derived, DroppedRows, Recipe, derive_rows
from dstec.formats.parsing.names import PRODUCTS

_PATH = click.Path(path_type=Path)
_ROWS_IN_MEMORY = 60_000  # Over a day of one satellite.


class _Derive(click.Command):
    """Lets --orbit and --sinex take all the files that follow them, as a shell pattern gives."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        flag = None
        for argument in args:
            if argument.startswith("-"):
                flag = argument if argument in ("--orbit", "--sinex") else None
            elif flag and spread[-1] != flag:
                spread.append(flag)
            spread.append(argument)
        found = self.make_parser(ctx).parse_args(spread.copy())[0]
        # The RINEX may have come after the orbit, and have been taken for more of them.
        took_the_rinex = not any(
            isinstance(found.get(it), tuple | str) and found[it] for it in ("rinex", "remote")
        )
        return super().parse_args(ctx, args if took_the_rinex else spread)


@click.command(cls=_Derive)
@click.argument("rinex", nargs=-1, type=_PATH)
@click.option(
    "--orbit",
    multiple=True,
    metavar="FILE...",
    help="SP3 orbits, or elements as OMM in CSV or in two lines, or folders of them. With --follow "
    "it may be an address of elements, in which {catalogue} stands for a satellite's number.",
)
@click.option(
    "--output",
    "-o",
    required=True,
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="The folder that holds the days, as YYYY/DDD/.",
)
@click.option(
    "--sinex",
    multiple=True,
    type=_PATH,
    metavar="FILE...",
    help="SINEX files, whose positions go before those of the bundled beacons.",
)
@command_line.list_option(
    "--skip-beacon",
    text="Do without this beacon, such as the test beacon TSTC. It may be repeated.",
    metavar="CODE",
)
@click.option(
    "--cut-off",
    type=float,
    default=10.0,
    metavar="DEGREES",
    help="The lowest elevation that is kept. The default is 10.",
)
@click.option(
    "--product",
    type=click.Choice(PRODUCTS, case_sensitive=False),
    default="NRT",
    help="The product to write. The default is NRT. Use FIN for days that will not grow.",
)
@click.option(
    "--force", is_flag=True, help="Drop what DIR holds for the hours that the RINEX covers."
)
@click.option(
    "--remote",
    metavar="URL",
    help="Take the RINEX from this archive: ign, an FTP or HTTP address, or a folder.",
)
@click.option(
    "--follow", is_flag=True, help="Keep DIR current from the archive's NRT folders until stopped."
)
@command_line.day_option(
    "--from",
    "first",
    text="The first day whose daily files are fetched. With --follow, older files are passed over.",
)
@command_line.day_option("--to", "last", text="The last day that is fetched.")
@command_line.list_option(
    "--satellite", text="Fetch only this satellite, such as JA3. It may be repeated."
)
@click.option(
    "--http", metavar="HOST:PORT|off", help="Where --follow serves its probes and metrics."
)
@command_line.config_option
def derive(
    rinex: tuple[Path, ...],
    orbit: tuple[str, ...],
    output: Path,
    sinex: tuple[Path, ...],
    skip_beacon: list[str],
    cut_off: float,
    product: str,
    force: bool,
    remote: str | None,
    follow: bool,
    first: date | None,
    last: date | None,
    satellite: list[str],
    http: str | None,
    config: Path | None,
) -> None:
    """Make daily dSTEC files from DORIS RINEX 3: files, folders or an archive.

    The rows are added to those that DIR already holds. The exit code is 1 if a file is refused or
    missing, or if rows are left out for a bad line or for want of an orbit. The rest is still
    written. A beacon with no position, and a fault of the receiver, are warnings.
    """
    codes = dict.fromkeys(code.upper() for code in satellite)
    for wrong, cure in (
        (not 0 <= cut_off < 90, "--cut-off must be from 0 to under 90 degrees"),
        (bool(rinex) == bool(remote), "give either RINEX files or --remote"),
        (not orbit, "give SP3 orbits or elements with --orbit"),
        (
            rinex and (follow or first or last or codes),
            "--follow, --from, --to and --satellite need --remote",
        ),
        (
            remote and not (follow or (first and last)),
            "--remote needs --follow, or --from and --to",
        ),
        (first and last and first > last, "--from must not be after --to"),
        (
            follow and (last or force or product != "NRT"),
            "--follow takes no --to, --force or --product FIN",
        ),
        (
            not follow and (http or any(map(is_address, orbit))),
            "--http and an address as --orbit need --follow",
        ),
        (
            not all(re.fullmatch("[A-Z0-9]{3}", it) for it in codes),
            f"--satellite must be a code of three characters, such as {', '.join(SATELLITES)}",
        ),
    ):
        if wrong:
            raise click.UsageError(cure)
    recipe = Recipe(
        Orbits(), read_positions(sinex), {each.upper() for each in skip_beacon}, cut_off
    )
    satellites = [SATELLITES.get(code) or Satellite(code) for code in codes] or [
        *(FLYING if follow else SATELLITES.values())
    ]
    folder = Folder(output, product)
    batch = OneOffDerivation(folder, recipe, force, command_line.complain)

    async def take_from(address: str) -> None:
        from dstec.extras.derive.archive import Wanted, fetch_days, open_mirror
        from dstec.extras.derive.follow import RinexFollower

        settings = command_line.settings_with_logs(config, {"http.listen": http}, quiet=not follow)
        wanted = Wanted(satellites, bool(codes), first or date.min, last or date.max)
        async with open_mirror(address, settings.remote) as mirror:
            if follow:
                await RinexFollower(mirror, wanted, folder, recipe, orbit, settings).run()
            else:
                await fetch_days(mirror, wanted, batch)

    if remote and follow:
        command_line.run_until_stopped(take_from(remote))
        return
    batch.add_files(files_in(map(Path, orbit)), recipe.orbits.add)
    if remote:
        command_line.run_until_signalled(take_from(remote))
    else:
        files = files_in(rinex, "???rx[0-9]*")
        batch.add_files(with_progress(files, "Deriving"), batch.add_rinex)
    for line in batch.finish():
        click.echo(printable(line))
    command_line.finish(batch.sound)


class OneOffDerivation:
    """Takes RINEX files one by one, and writes their days now and then.

    `complain` hears of each fault and warning. `sound` says whether nothing was left out.
    """

    def __init__(
        self, folder: Folder, recipe: Recipe, force: bool, complain: Callable[[str], None]
    ) -> None:
        self._force = force
        self._folder = folder
        self._recipe = recipe
        self.complain = command_line.complain
        self._waiting: list[Derived] = []
        self._losses: Counter[tuple[str, str]] = Counter()  # Rows by reason and cause.
        self._unused: Counter[str] = Counter()
        self._changes: dict[Path, Change] = {}
        self.sound = True

    def add_files(
        self, files: Iterable[tuple[Path, bool]], add: Callable[[str, bytes], None]
    ) -> None:
        """Give each file of `files_in` to `add`, and go on past those that it refuses."""
        for path, is_needed in files:
            try:
                add(str(path), read_bytes(path))
            except FileRefusedError as error:
                if error.code == "other_format" and not is_needed:
                    self.complain(f"passed over {error}")
                else:
                    self.fail(str(error))

    def add_rinex(self, file: str, data: bytes) -> None:
        """Derive one file's rows. Raises FileRefusedError."""
        found = read_rinex(file, data)
        for fault in found.faults:
            self.fail(f"{file}: {fault}")
        part = derive_rows(file, found, self._recipe)
        for warning in part.warnings:
            self.complain(f"warning: {file}: {warning}")
        for loss in part.losses:
            place = part.satellite.name if loss.reason == "no_position" else file
            self._losses[loss.reason, f"{place}: {loss.text}"] += loss.rows
        self._unused.update(part.unused)
        self._waiting.append(part)
        if sum(len(each.rows) for each in self._waiting) > _ROWS_IN_MEMORY:
            self._write()

    def fail(self, text: str) -> None:
        self.sound = False
        self.complain(text)

    def finish(self) -> list[str]:
        """Write what is left, and tell of the losses. Gives a line on each day's file."""
        self._write()
        for (reason, text), rows in self._losses.items():
            if (loss := DroppedRows(reason, text, rows)).is_warning:
                self.complain(f"warning: {loss}")
            else:
                self.fail(str(loss))
        if not self._changes:
            self.fail("no row was derived")
        lines = []
        for path, change in sorted(self._changes.items()):
            state = "written" if change.written else "already current"
            lines.append(
                f"{path}: {counted(change.rows, 'row')} in {counted(change.arcs, 'arc')}, {state}"
            )
            if change.kept:
                self.complain(
                    f"{path}: it keeps {counted(change.kept, 'earlier row')} that the same hours "
                    "did not give this time; --force drops them"
                )
            if change.dropped:
                self.complain(f"{path}: --force has dropped {counted(change.dropped, 'row')}")
        if unused := [f"{count:,} {reason}" for reason, count in self._unused.items() if count]:
            lines.append(f"records not used: {', '.join(unused)}")
        return lines

    def _write(self) -> None:
        """Add the waiting rows to their days, one satellite at a time."""
        groups: dict[tuple[str, bool], list[Derived]] = {}
        for part in self._waiting:
            groups.setdefault((part.satellite.code, part.simulated), []).append(part)
        self._waiting = []
        for parts in groups.values():
            try:
                changes = self._folder.add(parts, self._force)
            except FileRefusedError as error:
                self._losses["refused", str(error)] += sum(len(part.rows) for part in parts)
                continue
            for change in changes:
                if earlier := self._changes.get(change.path):
                    change.written |= earlier.written
                    change.kept += earlier.kept
                    change.dropped += earlier.dropped
                self._changes[change.path] = change
