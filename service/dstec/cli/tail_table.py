"""A message as `dstec tail` shows it on a terminal."""

import re
from collections.abc import Iterator

import click
from rich.cells import cell_len

from dstec.messages import Alert, Arc, File, Message, Record, Retraction, Score
from dstec.wording import printable

_COLUMNS = "{:<19} {:<6} {:<3} {:<3} {:<4}"
HEADING = _COLUMNS.format("TIME (UTC)", "TYPE", "PRD", "SAT", "PRN") + " DETAIL"
_INDENT = " " * 4
_COLOURS = {"critical": "red", "warning": "yellow"}
# A number with its sign, separators and exponent, or else any one character.
_UNBREAKABLE = re.compile(r"[-+]?\d+(?:[-+.,:e]\d+)*|.")


def lines_of(message: Message, width: int) -> list[str]:
    """One line where it fits. What does not fit goes on indented lines, and nothing is cut."""
    time = getattr(message, "time_utc", None) or getattr(message, "end", None)
    identity = (getattr(message, name, None) or "" for name in ("product", "satellite", "prn"))
    kind = "ALERT" if isinstance(message, Alert) else message.__struct_config__.tag
    start = _COLUMNS.format(f"{time:%F %T}" if time else "", kind, *identity)
    if not isinstance(message, Record | Arc):
        start = start.rstrip()
    lines = _wrapped([printable(part) for part in (start, *_detail(message))], width)
    if isinstance(message, Alert):
        firing = message.state == "firing"
        colour = _COLOURS.get(message.severity, "cyan") if firing else "green"
        return [click.style(line, fg=colour, bold=firing) for line in lines]
    if isinstance(message, File) and message.problem:
        return [click.style(line, fg="yellow") for line in lines]
    return lines


def _detail(message: Message) -> list[str]:
    """The parts between which a line may break."""
    if isinstance(message, Record):
        return [
            f"dSTEC {message.dstec:7.2f}",
            f" el {message.elevation:4.1f}",
            f" IPP {message.ipp_lat:5.1f} {message.ipp_lon:6.1f}",
            *message.flags,
        ]
    if isinstance(message, Arc):
        site = message.site
        place = site and (site.name or f"{site.lat:.2f} {site.lon:.2f}")
        return [
            f"irreg {_number(message.irregularity):>4}",
            f" ROTI {_number(message.roti):>5}",
            f" {place or 'not located'}",
            *message.flags,
        ]
    if isinstance(message, Retraction):
        return ["superseded:" if message.superseded_by else "withdrawn:", message.arc]
    if isinstance(message, File):
        news = f"{message.published.records:,} new of {message.records:,}"
        return [f"{message.day} {message.outcome}:", *(message.problem or news).split()]
    if isinstance(message, Alert):
        return [f"{message.state.upper()} {message.kind}:", *message.summary.split()]
    return _score(message)


def _score(score: Score) -> list[str]:
    if score.rms is None:
        return [f"{score.map}:", "sign undetermined", f"over {score.count:,} rows"]
    fitted = [] if score.fitted_rms is None else [f"fitted RMS {score.fitted_rms:.3f},"]
    return [f"{score.map}:", *fitted, f"RMS {score.rms:.3f} TECU", f"over {score.count:,} rows"]


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def _wrapped(parts: list[str], width: int) -> list[str]:
    lines: list[str] = []
    for piece in (piece for part in parts for piece in _pieces(part, width - len(_INDENT))):
        if lines and cell_len(f"{lines[-1]} {piece}") <= width:
            lines[-1] += f" {piece}"
        else:
            lines.append(_INDENT + piece.lstrip() if lines else piece)
    return lines


def _pieces(part: str, room: int) -> Iterator[str]:
    """A part that is longer than a line, such as a path, breaks anywhere but within a number."""
    piece = ""
    for unit in [part] if cell_len(part) <= room else _UNBREAKABLE.findall(part):
        if piece and cell_len(piece + unit) > room:
            yield piece
            piece = ""
        piece += unit
    yield piece
