"""Cuts finished daily files into the versions in which a live feed would have delivered them."""

import heapq
import math
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from dstec.daemon.sources.folder import read_whole
from dstec.errors import FileRefusedError
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.arc import ArcRows
from dstec.formats.parsing.content import Content
from dstec.formats.parsing.names import FileName
from dstec.formats.parsing.parser import parse
from dstec.formats.parsing.preamble import COLUMN_LINE


class Delivery(NamedTuple):
    """A version of a file, and when it arrives, in Unix seconds."""

    time: float
    name: FileName
    data: bytes


def deliveries_of(paths: Mapping[FileName, str], every_s: float) -> Iterator[Delivery]:
    """The versions of all the files, in the order of arrival. One day is in memory at a time.

    A live feed is NRT, so a FIN file grows under that name. If its NRT file is given too, the FIN
    file comes whole at the end of its day.
    """
    for _, names in groupby(sorted(paths), key=lambda name: name.day):
        files = []
        for name in names:
            live = replace(name, product="NRT")
            if name == live or live not in paths:
                files.append(_versions(paths[name], live, every_s))
            else:
                files.append(_versions(paths[name], name, math.inf))
        yield from heapq.merge(*files, key=lambda each: each.time)


def _versions(path: str, name: FileName, every_s: float) -> Iterator[Delivery]:
    """A version for each `every_s` that has new rows. The last is the file itself, byte for byte.

    A file that cannot be parsed comes at the end of its day, for the daemon to refuse.
    """
    data = read_whole(Path(path))
    try:
        content = parse(name.spelt(), [data])
    except FileRefusedError:
        yield Delivery(name.end_unix_s, name, data)
        return
    newest = gpstime.to_unix_s(content.newest_epoch) if content.newest_epoch else name.end_unix_s
    time, before = name.start_unix_s + every_s, 0
    while time < min(newest, name.end_unix_s):
        rows = sorted(row for arc in content.arcs for row in _rows_until(arc, time))
        if len(rows) > before:
            yield Delivery(time, name, _file_of(content, rows))
        time, before = time + every_s, len(rows)
    yield Delivery(max(newest, min(time, name.end_unix_s)), name, data)


def _rows_until(arc: ArcRows, unix_s: float) -> Iterator[str]:
    """An arc's lines up to a time. If its reference is still to come, its highest row is that."""
    until = gpstime.from_unix_s(unix_s)
    if arc.start > until:
        return
    values = arc.values()
    values = values[values[:, 0] <= until]
    if arc.key.reference_epoch <= until:
        epoch: float = arc.key.reference_epoch
        angles = [[it.elevation, it.azimuth, it.ipp_lat, it.ipp_lon] for it in arc.references()]
    else:
        epoch, stec, _, *highest = values[values[:, 3].argmax()].tolist()
        values[:, 2] = (values[:, 1] - stec).round(4)
        angles = [highest] * len(values)
    reference = _stamp(epoch)
    for (time, *numbers), at_reference in zip(values.tolist(), angles, strict=False):
        cells = _stamp(time), arc.key.prn, arc.key.sat_id, *numbers, *at_reference, reference
        yield "\t".join(map(str, cells))


def _stamp(epoch: float) -> str:
    return gpstime.to_gpst(epoch).isoformat(" ", "microseconds").replace("-", "/")


def _file_of(content: Content, rows: list[str]) -> bytes:
    header = [f"{key}:{value}" for key, value in content.header.items()]
    return "\n".join([*header, "-" * 120, COLUMN_LINE, *rows, ""]).encode()
