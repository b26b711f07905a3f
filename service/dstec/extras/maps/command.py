"""`dstec score` and `dstec combine`."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

import click

from dstec import command_line
from dstec.base.output import write_file, writing_text
from dstec.base.wording import counted, printable
from dstec.config import MIN_ELEVATION_DEG
from dstec.extras.maps import combination
from dstec.extras.maps.catalogue import Map
from dstec.extras.maps.inputs import Inputs
from dstec.extras.maps.reports import draw_scores, write_residuals
from dstec.extras.maps.scores import (
    doubts_about,
    is_inverted,
    places_of,
    rows_left_out,
    score_day,
)
from dstec.extras.tables.export_command import query_of, range_options
from dstec.extras.tables.writers import require
from dstec.formats.parsing.names import Provenance
from dstec.messages import Fit, Score, Statistics

_SIGNS = {"auto": 0, "1": 1, "+1": 1, "-1": -1}
_PLAIN = ["ROWS", "BIAS", "STD", "RMS"]
_MOST_DETAILED = 16


def _scoring_options(command: command_line.F) -> command_line.F:
    """Add the arguments that `score` and `combine` share."""
    for option in (
        command_line.broker_options,
        range_options,
        click.option(
            "--min-elevation",
            type=click.FloatRange(-10, 90, max_open=True),
            default=MIN_ELEVATION_DEG,
            metavar="DEGREES",
            help="Leave out rows below this elevation. The default is 10.",
        ),
        click.option(
            "--sign",
            type=click.Choice(list(_SIGNS)),
            default="auto",
            callback=lambda ctx, param, value: _SIGNS[value],
            help="Multiply dSTEC by this. By default the sign is detected.",
        ),
        click.option(
            "--gim",
            "maps",
            type=click.Path(path_type=Path),
            metavar="MAP",
            multiple=True,
            required=True,
            help="Use this IONEX file, or this folder of them. Each needs its own --gim.",
        ),
        click.argument("files", nargs=-1, metavar="[SOURCE]..."),
    ):
        command = option(command)
    return command


@click.command(short_help="Rank global ionosphere maps against dSTEC.")
@_scoring_options
@click.option(
    "--by",
    type=click.Choice(["map", "series"]),
    default="map",
    help="Score each map, which is the default, or pool each series over all the days.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a list of scores as JSON.")
@click.option("--plot", type=click.Path(path_type=Path), metavar="OUT.png", help="Draw the scores.")
@click.option(
    "--residuals",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="OUT.csv",
    help="Write each scored row's residuals. A name that ends in .gz is gzipped.",
)
def score(
    by: str, as_json: bool, plot: Path | None, residuals: Path | None, **options: Any
) -> None:
    """Rank global ionosphere maps by how well they fit dSTEC, best first.

    SOURCE is dSTEC files and folders, or a dataset. By default it is the stream.

    The exit code is 1 if an input is refused or unfinished, or if no row could be scored.
    """
    if plot:
        require("--plot", "plot", "matplotlib")
    inputs, scores = _scored(by_series=by == "series", **options)
    with command_line.report_beside(plot, residuals):
        if as_json:
            command_line.print_json(scores)
        else:
            _show(scores, by == "series")
    if plot:
        draw_scores(scores, plot)
    if residuals:
        with writing_text(residuals, gzipped=residuals.suffix.lower() == ".gz") as output:
            rivals = inputs.comparison.rivals(inputs.tallies)
            command_line.run_until_signalled(
                write_residuals(output, inputs.days(again=True), scores, rivals)
            )
    command_line.finish(not inputs.refused and any(each.count for each in scores))


def _scored(first: str | None, last: str | None, **options: Any) -> tuple[Inputs, list[Score]]:
    """Score the maps, and warn of what weakens the scores. Exits if there is nothing to score."""
    inputs = Inputs(query_of(first, last), command_line.complain, command_line.complain, **options)
    if not inputs.comparison.maps:
        command_line.finish(
            False, "there is no map to score" + " in that time range" * bool(inputs.maps)
        )
    if not (scores := command_line.run_until_signalled(inputs.scores())):
        command_line.finish(False, *inputs.missing, "no record to score")
    for sentence in (*inputs.missing, *doubts_about(scores)):
        command_line.complain(sentence)
    return inputs, scores


def figure(value: float | None) -> str:
    """A value to three decimals, or a dash for none."""
    return "-" if value is None else f"{value:.3f}"


def _plain(statistics: Score | Statistics) -> list[str]:
    """The cells for the count, bias, standard deviation and RMS."""
    return [
        f"{statistics.count:,}",
        *map(figure, (statistics.bias, statistics.std, statistics.rms)),
    ]


def _show(scores: list[Score], by_series: bool) -> None:
    """Print the details of each map, and then the ranking, which so stays on the screen."""
    if len(scores) <= _MOST_DETAILED:
        for each in scores:
            _show_groups(each)
    else:
        click.echo("--json has the fits, and the residuals by satellite, latitude and elevation.")
    if by_series:
        _show_days(scores)
    best = scores[0]
    sign = f"{best.sign:+d} ({best.sign_source})" if best.sign else "undetermined"
    click.secho(f"\nRanking against {Provenance(best.simulated, best.producer).label}", bold=True)
    click.echo(f"Residuals in TECU. Sign of dSTEC: {sign}.")
    click.echo("FITTED is the RMS after a scale and an offset, on the rows that all maps cover.")
    if not by_series and len({score_day(each) for each in scores if each.count}) > 1:
        click.echo("Maps are ranked within their day. --by series pools the days.")
    ranked = [
        [str(place or "-"), each.map, figure(each.fitted_rms), figure(each.skill), *_plain(each)]
        for place, each in zip(places_of(scores, by_series), scores, strict=True)
    ]
    click.echo()
    command_line.print_table(
        ["RANK", "SERIES" if by_series else "MAP", "FITTED", "SKILL", *_PLAIN], ranked, [1]
    )
    ties = [
        f"The data cannot tell {printable(one.map)} from {printable(other.map)}."
        for one, other in pairwise(scores)
        if one.tied_with_next
    ]
    if any(each.tied_with_next is not None for each in scores):
        click.echo("\n" + "\n".join(ties or ["The data tells each from the next."]))


def _show_days(scores: list[Score]) -> None:
    """Print each series' fitted RMS by day."""
    tables = [{each.day: each.fitted_rms for each in score.by_day} for score in scores]
    if days := sorted({day for table in tables for day in table}):
        click.secho("\nFitted RMS by day", bold=True)
        rows = [[str(day), *(figure(table.get(day)) for table in tables)] for day in days]
        command_line.print_table(["DAY", *(printable(each.map) for each in scores)], rows, left=[0])


def _show_groups(score: Score) -> None:
    """Print one map's residuals by satellite, latitude and elevation."""

    def fitted(fit: Fit | None) -> list[str]:
        return [*map(figure, (fit.fitted_rms, fit.scale, fit.offset))] if fit else [""] * 3

    rows = [
        [by, label, *_plain(statistics), *fitted(fits.get(label))]
        for by, groups, fits in (
            ("satellite", score.by_satellite, score.fits),
            ("latitude", score.by_latitude, {}),
            ("elevation", score.by_elevation, {}),
        )
        for label, statistics in groups.items()
    ]
    click.secho(f"\n{score.map}, on a shell at {score.shell_height:g} km", bold=True)
    if rows:
        command_line.print_table(
            ["BY", "GROUP", *_PLAIN, "FITTED", "SCALE", "OFFSET"], rows, left=[0, 1]
        )
    click.echo(f"Rows left out: {rows_left_out(score)}")


@click.command(short_help="Combine maps into one, weighted by their scores.")
@_scoring_options
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="OUT.INX.gz",
    required=True,
    help="Write the combined map here. A name that ends in .gz or .Z is compressed.",
)
@command_line.day_option(
    "--day", text="Combine this day's maps. The default is the newest day that two series have."
)
@click.option("--json", "as_json", is_flag=True, help="Print the weights and the scores as JSON.")
def combine(output: Path, day: date | None, as_json: bool, **options: Any) -> None:
    """Combine a day's maps into one IONEX file, weighted by how well they fit dSTEC.

    SOURCE is dSTEC files and folders, or a dataset. By default it is the stream. Maps and data of
    other days add to the evidence for the weights, which --from and --to limit.

    The exit code is 1 if an input is refused or unfinished, or if no row could be scored.
    """
    inputs, scores = _scored(by_series=True, all_maps=True, **options)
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
    write_file(output, combination.ionex_bytes(combined, datetime.now(UTC), *inputs.provenance))
    if len(present) == 1:
        command_line.complain(f"only {chosen[0].series} has a score and a map of {chosen[0].day}")
    click.get_current_context().with_resource(command_line.report_beside(output))
    if as_json:
        command_line.print_json(
            {"file": str(output), "day": chosen[0].day, "weights": weights, "scores": scores}
        )
        return
    rows = [
        [each.map, figure(weights[each.map]), figure(each.fitted_rms), figure(each.skill)]
        for each in scores
    ]
    command_line.print_table(["SERIES", "WEIGHT", "FITTED", "SKILL"], rows, left=[0])
    epochs = counted(len(combined.gim.times), "epoch")
    click.echo(f"\nWrote {epochs} of {chosen[0].day} to {printable(str(output))}.")


def _maps_of_day(maps: Sequence[Map], day: date | None) -> list[Map]:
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
    command_line.finish(False, f"{cause}, so no file is written")
