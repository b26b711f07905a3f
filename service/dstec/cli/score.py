"""`dstec score`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click
from msgspec.structs import replace

from dstec.cli.common import complain, print_json, print_table
from dstec.client.files import load, losses_in
from dstec.errors import FileRefusedError
from dstec.messages import Score, Statistics
from dstec.wording import counted, printable

if TYPE_CHECKING:
    from dstec.product.content import Content

_SIGNS = {"auto": 0, "1": 1, "+1": 1, "-1": -1}


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--gim",
    "maps",
    type=click.Path(path_type=Path),
    metavar="MAP",
    multiple=True,
    required=True,
    help="An IONEX file. Each map needs its own --gim.",
)
@click.option("--sign", type=click.Choice(list(_SIGNS)), default="auto", help="Of dSTEC.")
@click.option("--json", "as_json", is_flag=True, help="A list, with one object for each map.")
@click.option("--plot", type=click.Path(path_type=Path), metavar="OUT.png", help="Draw the scores.")
def score(
    files: tuple[str, ...], maps: tuple[Path, ...], sign: str, as_json: bool, plot: Path | None
) -> None:
    """Rank global ionosphere maps by how well they fit dSTEC files, best first."""
    from dstec.arcs.summary import Completion, summaries
    from dstec.ionosphere.sites import SiteTable
    from dstec.maps import scoring
    from dstec.maps.folder import load_map
    from dstec.maps.plot import draw_scores, require_matplotlib

    if plot:
        require_matplotlib()
    gims = [load_map(path)[0] for path in dict.fromkeys(maps)]
    if len({gim.name for gim in gims}) < len(gims):
        named = zip(gims, dict.fromkeys(maps), strict=True)
        gims = [replace(gim, name=printable(str(path))) for gim, path in named]
    tallies = [scoring.Tally() for _ in gims]
    contents = _one_for_each_day(files)
    for content in contents:
        arcs = summaries(content.name, [Completion(arc) for arc in content.arcs], SiteTable())
        seen = scoring.observations_of(list(arcs))
        for gim, tally in zip(gims, tallies, strict=True):
            tally.merge(scoring.tally_of(gim, seen))
    # The sign belongs to the data, so the map with the clearest evidence settles it for all.
    found = _SIGNS[sign] or max(tallies, key=lambda tally: abs(tally.votes)).detect_sign()
    simulated = any(content.simulated for content in contents)
    scores = [
        scoring.score_of(gim.name, gim.span, tally, found, sign != "auto", simulated)
        for gim, tally in zip(gims, tallies, strict=True)
    ]
    scores.sort(key=scoring.rank)
    _warn(scores)
    if as_json:
        print_json(scores)
    else:
        _show(scores)
    if plot:
        draw_scores(scores, plot)


def _one_for_each_day(files: tuple[str, ...]) -> list["Content"]:
    """Two versions of a satellite's day hold the same measurements, which must count once."""
    chosen: dict[object, Content] = {}
    for file in files:
        content = load(file)
        for loss in losses_in(content):
            complain(f"{file}: {loss}")
        key = (content.name.day, content.name.satellite)
        if key in chosen:
            complain(f"{file}: this satellite's day is given twice; FIN, or the newer, is scored")
        if content.arcs:
            chosen[key] = max(
                chosen.get(key, content),
                content,
                key=lambda each: (each.name.product == "FIN", each.newest_epoch),
            )
    if not chosen:
        raise FileRefusedError(printable(files[0]), "it has no records to score")
    return list(chosen.values())


def _warn(scores: list[Score]) -> None:
    for each in scores:
        if not each.count:
            complain(
                f"{each.map}: no row could be scored; it covers {each.start:%F %R} to "
                f"{each.end:%F %R} UTC"
            )
    if scores[0].sign is None and (arcs := max(each.arcs for each in scores)):
        complain(
            f"too little evidence for the sign of dSTEC in {counted(arcs, 'arc')}: "
            "give more data, or set --sign (CAS's is very probably -1)"
        )


def _cells(statistics: Score | Statistics) -> list[str]:
    values = (statistics.bias, statistics.std, statistics.rms)
    return [f"{statistics.count:,}", *("-" if each is None else f"{each:.3f}" for each in values)]


def _show(scores: list[Score]) -> None:
    figures = ["ROWS", "BIAS", "STD", "RMS"]
    best = scores[0]
    sign = f"{best.sign:+d} ({best.sign_source})" if best.sign else "undetermined"
    click.echo(f"Residuals in TECU. Sign of dSTEC: {sign}.\n")
    ranked = [[str(place), each.map, *_cells(each)] for place, each in enumerate(scores, 1)]
    print_table(["RANK", "MAP", *figures], ranked, left=[1])
    for each in scores:
        rows = [
            [by, label, *_cells(statistics)]
            for by, groups in (
                ("satellite", each.by_satellite),
                ("latitude", each.by_latitude),
                ("elevation", each.by_elevation),
            )
            for label, statistics in groups.items()
        ]
        click.secho(f"\n{each.map}", bold=True)
        if rows:
            print_table(["BY", "GROUP", *figures], rows, left=[0, 1])
        left_out = ", ".join(f"{reason} {count:,}" for reason, count in each.left_out.items())
        click.echo(f"Rows left out: {left_out or 'none'}")
