"""`dstec derive`."""

import sys
from pathlib import Path

import click

from dstec.cli.common import EXIT_BAD_DATA, complain, split_commas
from dstec.parsing.names import PRODUCTS
from dstec.progress import with_progress
from dstec.wording import printable

_PATH = click.Path(path_type=Path)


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
        took_the_rinex = not (isinstance(found.get("rinex"), tuple) and found["rinex"])
        return super().parse_args(ctx, args if took_the_rinex else spread)


@click.command(cls=_Derive)
@click.argument("rinex", nargs=-1, type=_PATH)
@click.option(
    "--orbit",
    multiple=True,
    type=_PATH,
    metavar="FILE...",
    help="SP3 orbits or two-line elements, or folders of them.",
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
@click.option(
    "--skip-beacon",
    multiple=True,
    callback=split_commas,
    metavar="CODE",
    help="Do without this beacon, such as the test beacon TSTC. It may be repeated.",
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
def derive(
    rinex: tuple[Path, ...],
    orbit: tuple[Path, ...],
    output: Path,
    sinex: tuple[Path, ...],
    skip_beacon: list[str],
    cut_off: float,
    product: str,
    force: bool,
) -> None:
    """Make daily dSTEC files from files or folders of DORIS RINEX 3.

    The rows are added to those that DIR already holds. The exit code is 1 if a file is refused,
    or if rows are left out for a bad line, a beacon with no position or the want of an orbit.
    What there is, is still written.
    """
    from dstec.derive.batch import Batch, files_in, read_positions
    from dstec.derive.days import Folder
    from dstec.derive.orbits import Orbits
    from dstec.derive.stec import Recipe

    if not 0 <= cut_off < 90:
        raise click.UsageError("--cut-off must be from 0 to under 90 degrees")
    if not (rinex and orbit):
        raise click.UsageError("give RINEX files, and then their orbits with --orbit")
    skipped = {code.upper() for code in skip_beacon}
    recipe = Recipe(Orbits(), read_positions(sinex), skipped, cut_off)
    folder = Folder(output, product, "force" if force else "update")
    batch = Batch(folder, recipe, complain)
    batch.add_files(files_in(orbit), recipe.orbits.add)
    files = files_in(rinex, "???rx[0-9]*")
    with folder.locked():
        batch.add_files(with_progress(files, "Deriving"), batch.add_rinex)
        for line in batch.finish():
            click.echo(printable(line))
    sys.exit(0 if batch.sound else EXIT_BAD_DATA)
