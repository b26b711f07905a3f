"""Judges the quality of a file's data, against fixed shares and against its feed's usual."""

from collections.abc import Iterator, Sequence
from math import sqrt
from typing import NamedTuple

from dstec.config import DAY, HOUR, AlertSettings
from dstec.formats.checkpoint import FileStatus
from dstec.formats.parsing.content import merge_spans

HYSTERESIS = 0.75  # An alert on a measure lasts until that is this far under its threshold.

_LEAST_OF_USUAL = 0.6  # Real Jason-3 days have over 0.85 of their usual rows an hour.
_HOURS_TO_JUDGE = 6
_HOURS_TO_BE_USUAL = 12


class Figures(NamedTuple):
    """A file's measures, of which more is better. None where its status has none."""

    hours: float  # Of data, without its gaps, so that a short day is not also a thin one.
    rows_per_hour: float
    sites: int | None
    changing_share: float | None


class Flaw(NamedTuple):
    """One thing that is wrong with a file's data."""

    code: str
    excess: float  # 1 at the threshold, and more beyond it.
    text: str
    share: float | None = None  # Of its rows that are bad, or of the usual that it has.


def figures_of(status: FileStatus, gap_after_s: float) -> Figures:
    """Measure a file by its status."""
    hours = sum(end - start for start, end in merge_spans(status.coverage, gap_after_s)) / HOUR
    return Figures(
        hours=hours,
        rows_per_hour=status.records / hours if hours else 0,
        sites=len(status.sightings) or status.sites,
        changing_share=None if status.frozen_share is None else 1 - status.frozen_share,
    )


def flaw_of(
    status: FileStatus,
    own: Figures,
    earlier: Sequence[Figures],
    settings: AlertSettings,
    is_barren: bool,
) -> Flaw | None:
    """A file's first flaw that is over its threshold, or else the first that is near it.

    In a feed that `is_barren` of any record, no gap or silence would show that a file is empty.
    """
    if status.unfinished_since:  # It cannot be judged, so an alert stays as it is.
        return Flaw("unfinished", 1, f"{status.file} is being replaced.")
    if is_barren and not (status.problem or status.rejections):
        return Flaw("thin", 2, f"{status.file} has no rows, and nor has any before it.", 0)
    flaws = [*_bad_rows(status, settings), *_shortfalls(status.file, own, earlier)]
    return min(flaws, key=lambda flaw: flaw.excess <= 1, default=None)


def _bad_rows(status: FileStatus, settings: AlertSettings) -> Iterator[Flaw]:
    """The flaws of a file in which too many rows are rejected or flagged."""
    rows = status.records + sum(status.rejections.values())
    rejected, flagged = (rows - status.records) / max(1, rows), status.flagged / max(1, rows)
    for code, share, most in (
        ("rejected", rejected, settings.rejected_share),
        ("flagged", flagged, settings.flagged_share),
    ):
        if share > HYSTERESIS * most:
            text = (
                f"Of {rows:,} rows in {status.file}, "
                f"{rejected:.1%} are rejected and {flagged:.1%} are flagged."
            )
            yield Flaw(code, share / most if most else 2, text, share)


def _shortfalls(file: str, own: Figures, earlier: Sequence[Figures]) -> Iterator[Flaw]:
    """The flaws of a file beside its feed's usual.

    Less is asked of part of a day, which has seen fewer sites and may lie over oceans.
    """
    if own.hours < _HOURS_TO_JUDGE:
        return
    least = _LEAST_OF_USUAL * sqrt(min(1, own.hours * HOUR / DAY))
    days = [each for each in earlier if each.hours >= _HOURS_TO_BE_USUAL]
    rows = _usual([each.rows_per_hour for each in days])
    sites = _usual([each.sites for each in days])
    changing = _usual([each.changing_share for each in days]) or 1
    for code, value, usual, text in (
        ("thin", own.rows_per_hour, rows, "{:,.0f} rows an hour, where {:,.0f} are usual"),
        ("few_sites", own.sites, sites, "{} sites that can be located, where {} are usual"),
        (
            "frozen",
            own.changing_share,
            changing,
            "values that are zero or frozen: {:.0%} of them change, where {:.0%} usually do",
        ),
    ):
        if usual and value is not None and value * HYSTERESIS < least * usual:
            excess = least * usual / value if value else 2
            yield Flaw(code, excess, f"{file} has {text.format(value, usual)}.", value / usual)


def _usual(values: Sequence[float | None]) -> float | None:
    """The third best of at least two values.

    A median would learn a lasting loss within half the window, and miss a slow one altogether.
    """
    ranked = sorted((each for each in values if each is not None), reverse=True)
    return ranked[min(2, len(ranked) // 2)] if len(ranked) >= 2 else None
