"""`dstec combine`."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import click

from dstec.cli.common import (
    EXIT_BAD_DATA,
    complain,
    day_flag,
    print_json,
    print_table,
    report_beside,
)
from dstec.cli.export import query_of
from dstec.cli.score import figure, scored, scoring_options
from dstec.output import write_file
from dstec.wording import counted, printable

if TYPE_CHECKING:
    from dstec.maps.catalogue import Map


@click.command(short_help="Combine maps into one, weighted by their scores.")
@scoring_options
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="OUT.INX.gz",
    required=True,
    help="Write the combined map here. A name that ends in .gz or .Z is compressed.",
)
@click.option(
    "--day",
    callback=day_flag,
    metavar="YYYY-MM-DD",
    help="Combine this day's maps. The default is the newest day that two series have.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the weights and the scores as JSON.")
def combine(
    files: tuple[str, ...],
    maps: tuple[Path, ...],
    sign: int,
    min_elevation: float,
    output: Path,
    day: date | None,
    as_json: bool,
    first: str | None,
    last: str | None,
    config: Path | None,
    nats: str | None,
) -> None:
    """Combine a day's maps into one IONEX file, weighted by how well they fit dSTEC.

    SOURCE is dSTEC files and folders, or a dataset. By default it is the stream. Maps and data of
    other days add to the evidence for the weights, which --from and --to limit.

    The exit code is 1 if an input is refused or unfinished, or if no row could be scored.
    """
    from dstec.maps import combination
    from dstec.maps.inputs import Inputs
    from dstec.maps.ionex.writer import ionex_bytes
    from dstec.maps.scoring.scores import MapComparison, is_inverted

    inputs = Inputs(maps, files, query_of(first, last), complain, complain, config, nats)
    scores = scored(inputs, MapComparison(inputs.maps, min_elevation, sign, by_series=True))
    if inputs.refused:
        _give_up(f"{counted(inputs.refused, 'input')} could not be used")
    fitted_rms = {each.map: each.fitted_rms for each in scores if not is_inverted(each)}
    usable = [each for each in inputs.maps if fitted_rms.get(each.series) is not None]
    if not usable:
        _give_up("no map has a fitted score to weight it by")
    chosen = _maps_of_day(usable, day)
    present = {each.series for each in chosen}
    weights = combination.weights_of(
        {each.map: each.fitted_rms if each.map in present else None for each in scores}
    )
    combined = combination.combine(output.name, chosen, weights, inputs.library.gim_of)
    write_file(output, ionex_bytes(combined, datetime.now(UTC), *inputs.provenance))
    if len(present) == 1:
        complain(f"only {chosen[0].series} has a score and a map of {chosen[0].day}")
    click.get_current_context().with_resource(report_beside(output))
    if as_json:
        print_json(
            {"file": str(output), "day": chosen[0].day, "weights": weights, "scores": scores}
        )
        return
    rows = [
        [each.map, figure(weights[each.map]), figure(each.fitted_rms), figure(each.skill)]
        for each in scores
    ]
    print_table(["SERIES", "WEIGHT", "FITTED", "SKILL"], rows, left=[0])
    epochs = counted(len(combined.gim.times), "epoch")
    click.echo(f"\nWrote {epochs} of {chosen[0].day} to {printable(str(output))}.")


def _maps_of_day(maps: Sequence["Map"], day: date | None) -> list["Map"]:
    """The maps of `day`, or by default of the newest day that two series have."""
    by_day = defaultdict(list)
    for each in maps:
        by_day[each.day].append(each)
    if day is None:
        day = max(by_day, key=lambda day: (len({each.series for each in by_day[day]}) > 1, day))
    if day not in by_day:
        _give_up(f"no series with a score has a map of {day}")
    return by_day[day]


def _give_up(cause: str) -> NoReturn:
    complain(f"{cause}, so no file is written")
    sys.exit(EXIT_BAD_DATA)
