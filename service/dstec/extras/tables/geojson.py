"""Arcs as GeoJSON (RFC 7946): the track of each arc's pierce point, with its row as properties."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from dstec.extras.tables.column_table import COLUMNS, ColumnTable, Kind, Texts
from dstec.extras.tables.days import Day, OnWarning, Query, TableSource
from dstec.extras.tables.scan import TableScan
from dstec.extras.tables.writers import plain_cells
from dstec.formats.parsing.blocks import Floats
from dstec.formats.parsing.names import FileName


class Area(NamedTuple):
    """A bounding box in degrees. It crosses the date line if `west` is greater than `east`."""

    west: float
    south: float
    east: float
    north: float

    @classmethod
    def parse(cls, text: str) -> "Area":
        """Read "WEST,SOUTH,EAST,NORTH". Raises ValueError."""
        try:
            west, south, east, north = map(float, text.split(","))
        except ValueError:
            west = south = east = north = np.nan
        if not (abs(west) <= 360 and abs(east) <= 360 and -90 <= south <= north <= 90):
            raise ValueError("bbox must be WEST,SOUTH,EAST,NORTH in degrees, as 170,-50,-170,-10")
        return cls(west, south, east, north)

    def meets(self, line: Floats) -> bool:
        """Whether any part of a line lies in the area, even between two of its points."""
        width = self.east - self.west if self.east >= self.west else (self.east - self.west) % 360
        half_size = np.array([width, self.north - self.south]) / 2
        centre = np.array([self.west, self.south]) + half_size
        middles, halves = (line[1:] + line[:-1]) / 2, (line[1:] - line[:-1]) / 2
        for turn in (-360, 0, 360):
            # A segment misses a box only if an axis, or the segment's own normal, separates them.
            apart = middles - centre - (turn, 0)
            on_axes = (np.abs(apart) <= half_size + np.abs(halves) + 1e-9).all(axis=1)
            across = np.abs(apart[:, 0] * halves[:, 1] - apart[:, 1] * halves[:, 0])
            if (on_axes & (across <= np.abs(halves) @ half_size[::-1] + 1e-9)).any():
                return True
        return False


def split_at_date_line(track: Floats) -> list[Floats]:
    """A track of (longitude, latitude) as lines that end at ±180°, where the next one begins.

    A line needs two points, so a lone one is given twice.
    """
    if len(track) == 1:
        return [track.repeat(2, axis=0)]
    lines, start, entry = [], 0, np.empty((0, 2))
    for before in np.flatnonzero(np.abs(np.diff(track[:, 0])) > 180).tolist():
        (lon, lat), (next_lon, next_lat) = track[before : before + 2].tolist()
        edge = 180.0 if lon > 0 else -180.0
        step = next_lon + 2 * edge - lon
        crossing = round(lat + (next_lat - lat) * ((edge - lon) / step if step else 0), 4)
        lines.append(np.vstack([entry, track[start : before + 1], [(edge, crossing)]]))
        start, entry = before + 1, np.array([(-edge, crossing)])
    return [*lines, np.vstack([entry, track[start:]])]


class TrackScan(TableScan):
    """A scan of arcs that adds the column `geometry`, and keeps those that meet an area."""

    def __init__(
        self, source: TableSource, query: Query, on_refusal: OnWarning, area: Area | None
    ) -> None:
        super().__init__(source, query, on_refusal)
        self._area = area

    async def rows(self, name: FileName, day: Day, kind: Kind) -> ColumnTable:
        """An arc whose records have expired has a null geometry, and so is in no area."""
        arcs = await super().rows(name, day, kind)
        if not arcs.rows:
            return arcs
        records, missing = await day.rows("record", Query())
        if missing:
            self.incomplete[name] = missing
        tracks = _tracks(records)
        geometries, wanted = [], []
        for arc in arcs.texts["arc"].cells():
            lines = split_at_date_line(tracks[arc]) if arc in tracks else []
            wanted.append(not self._area or any(map(self._area.meets, lines)))
            # One type for all, or QGIS would make two layers.
            geometry = {"type": "MultiLineString", "coordinates": [it.tolist() for it in lines]}
            geometries.append(msgspec.json.encode(geometry if lines else None).decode())
        texts = arcs.texts | {"geometry": Texts.of(geometries)}
        return ColumnTable(arcs.numbers, texts).take(np.array(wanted))


def _tracks(records: ColumnTable) -> dict[str | None, Floats]:
    """The pierce points of each arc, in time order, by its id."""
    ids, codes = records.texts["arc"]
    points = np.column_stack([records.numbers["ipp_lon_deg"], records.numbers["ipp_lat_deg"]])
    ends = np.bincount(codes, minlength=len(ids)).cumsum()
    tracks = np.split(points[codes.argsort(kind="stable")], ends[:-1])
    return {arc: track for arc, track in zip(ids, tracks, strict=False) if len(track)}


class FeatureEncoder:
    """Encodes the tables of a TrackScan as one FeatureCollection, piece by piece."""

    def __init__(self) -> None:
        self._separator = b"\n"

    def opening(self) -> bytes:
        return b'{"type":"FeatureCollection","features":['

    def rows(self, table: ColumnTable) -> bytes:
        if not table.rows:
            return b""
        names = [column.name for column in COLUMNS["arc"]]
        rows = zip(*(plain_cells(table, column) for column in COLUMNS["arc"]), strict=True)
        geometries, codes = table.texts["geometry"]
        encoded = bytearray()
        for row, code in zip(rows, codes.tolist(), strict=True):
            properties = dict(zip(names, row, strict=True))
            feature = {
                "type": "Feature",
                "id": properties["arc"],
                "properties": properties,
                "geometry": msgspec.Raw(geometries[code] or "null"),
            }
            encoded += self._separator + msgspec.json.encode(feature)
            self._separator = b",\n"
        return bytes(encoded)

    def closing(self, missing: Sequence[str]) -> bytes:
        """The end of the collection, with a sentence for each kind of data that it lacks."""
        return b'\n],"missing":' + msgspec.json.encode(missing) + b"}\n"
