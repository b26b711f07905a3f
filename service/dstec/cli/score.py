"""`dstec score`."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dstec.cli.common import EXIT_BAD_DATA, F, complain, print_json, print_table, report_beside
from dstec.config.settings import MIN_ELEVATION_DEG
from dstec.messages import Fit, Score, Statistics
from dstec.output import writing_text
from dstec.wording import counted, printable

if TYPE_CHECKING:
    from dstec.maps.inputs import Inputs
    from dstec.maps.scoring.scores import MapComparison
    from dstec.maps.scoring.tally import Tallies

_SIGNS = {"auto": 0, "1": 1, "+1": 1, "-1": -1}
_PLAIN = ["ROWS", "BIAS", "STD", "RMS"]
_MOST_DETAILED = 16


def scoring_options(command: F) -> F:
    """Add the arguments that `score` and `combine` share."""
    for option in (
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
        click.argument("files", nargs=-1, required=True, metavar="FILE..."),
    ):
        command = option(command)
    return command


@click.command(short_help="Rank global ionosphere maps against dSTEC files.")
@scoring_options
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
    files: tuple[str, ...],
    maps: tuple[Path, ...],
    sign: int,
    min_elevation: float,
    by: str,
    as_json: bool,
    plot: Path | None,
    residuals: Path | None,
) -> None:
    """Rank global ionosphere maps by how well they fit dSTEC files, best first.

    Each FILE is a dSTEC file or a folder of them.
    """
    from dstec.maps.inputs import Inputs
    from dstec.maps.scoring.plot import draw_scores, require_matplotlib
    from dstec.maps.scoring.scores import MapComparison

    if plot:
        require_matplotlib()
    inputs = Inputs(maps, files, complain)
    comparison = MapComparison(inputs.maps, min_elevation, sign, by_series=by == "series")
    tallies, scores = scored(inputs, comparison)
    with report_beside(plot, residuals):
        if as_json:
            print_json(scores)
        else:
            _show(scores, comparison.by_series)
    if plot:
        draw_scores(scores, plot)
    if residuals:
        _write_residuals(residuals, inputs, comparison, tallies, scores)
    if inputs.refused or not any(each.count for each in scores):
        sys.exit(EXIT_BAD_DATA)


def scored(inputs: "Inputs", comparison: "MapComparison") -> tuple["Tallies", list[Score]]:
    """Score the maps, and warn of what weakens the scores. Exits if there is nothing to score."""
    if not inputs.maps:
        complain("there is no map to score")
        sys.exit(EXIT_BAD_DATA)
    tallies = inputs.tally(comparison)
    if not tallies.rows and not tallies.left_out:
        sys.exit(EXIT_BAD_DATA)  # Every file has been refused, with its cause.
    scores = comparison.scores(tallies, inputs.simulated)
    _warn(scores)
    return tallies, scores


def _warn(scores: list[Score]) -> None:
    """Warn of maps with few rows or no fit, and of a sign that is wrong or unknown."""
    from dstec.maps.combination import is_inverted
    from dstec.maps.scoring.tally import MIN_ARCS, MIN_ROWS

    needed = f"a fit needs {MIN_ARCS} arcs and {MIN_ROWS} rows of one satellite"
    for each in scores:
        if not each.count:
            complain(
                f"{each.map}: no row could be scored; it covers {each.start:%F %R} to "
                f"{each.end:%F %R} UTC. Rows left out: {_left_out(each)}"
            )
        elif each.fit_problem == "too_little_in_common":
            complain(f"{each.map}: too little data to fit, in common with the other maps; {needed}")
        elif each.fit_problem:
            complain(f"{each.map}: too little data to fit; {needed}")
        elif each.fitted_count < each.count / 2:
            complain(
                f"{each.map}: only {each.fitted_count:,} of its {each.count:,} rows are fitted, "
                "since the fit takes those that all the compared maps cover"
            )
        if is_inverted(each):
            complain(f"{each.map}: its fitted scale is negative, so the map or --sign is wrong")
    if scores[0].sign is None and (arcs := max(each.arcs for each in scores)):
        complain(
            f"too little evidence for the sign of dSTEC in {counted(arcs, 'arc')}: "
            "give more data, or set --sign (CAS's is very probably -1)"
        )


def _write_residuals(
    path: Path,
    inputs: "Inputs",
    comparison: "MapComparison",
    tallies: "Tallies",
    scores: list[Score],
) -> None:
    """Read the inputs again, and write each scored row as CSV."""
    from dstec.maps.scoring.residuals import write_residuals

    with writing_text(path, gzipped=path.suffix.lower() == ".gz") as output:
        write_residuals(output, inputs.again(comparison), scores, comparison.rivals(tallies))


def figure(value: float | None) -> str:
    """A value to three decimals, or a dash for none."""
    return "-" if value is None else f"{value:.3f}"


def _plain(statistics: Score | Statistics) -> list[str]:
    """The cells for the count, bias, standard deviation and RMS."""
    return [
        f"{statistics.count:,}",
        *map(figure, (statistics.bias, statistics.std, statistics.rms)),
    ]


def _left_out(score: Score) -> str:
    return ", ".join(f"{reason} {count:,}" for reason, count in score.left_out.items()) or "none"


def _show(scores: list[Score], by_series: bool) -> None:
    """Print the ranking, and then the details of each map."""
    from dstec.maps.scoring.scores import score_day

    best = scores[0]
    sign = f"{best.sign:+d} ({best.sign_source})" if best.sign else "undetermined"
    click.echo(f"Residuals in TECU. Sign of dSTEC: {sign}.")
    click.echo("FITTED is the RMS after a scale and an offset, on the rows that all maps cover.\n")
    places: Counter[object] = Counter()
    ranked = []
    for each in scores:
        places[field := by_series or score_day(each)] += 1
        place = "-" if each.fitted_rms is None else str(places[field])
        ranked.append([place, each.map, figure(each.fitted_rms), figure(each.skill), *_plain(each)])
    print_table(["RANK", "SERIES" if by_series else "MAP", "FITTED", "SKILL", *_PLAIN], ranked, [1])
    if by_series:
        _show_days(scores)
    elif len({score_day(each) for each in scores if each.count}) > 1:
        click.echo("\nMaps are ranked within their day. --by series pools the days.")
    if len(scores) <= _MOST_DETAILED:
        for each in scores:
            _show_groups(each)
    else:
        click.echo("\n--json has the fits, and the residuals by satellite, latitude and elevation.")


def _show_days(scores: list[Score]) -> None:
    """Print each series' fitted RMS by day."""
    tables = [{each.day: each.fitted_rms for each in score.by_day} for score in scores]
    if days := sorted({day for table in tables for day in table}):
        click.secho("\nFitted RMS by day", bold=True)
        rows = [[str(day), *(figure(table.get(day)) for table in tables)] for day in days]
        print_table(["DAY", *(printable(each.map) for each in scores)], rows, left=[0])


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
        print_table(["BY", "GROUP", *_PLAIN, "FITTED", "SCALE", "OFFSET"], rows, left=[0, 1])
    click.echo(f"Rows left out: {_left_out(score)}")
