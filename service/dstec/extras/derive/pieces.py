"""The pieces of one satellite, and the days that are made of them.

A piece is one RINEX file of an NRT folder. The store keeps the rows of each piece's newest version,
also after it has left the archive. A day's file is a function of the stored pieces, so nothing
records what has been written, and the process may be killed at any moment. Everything here blocks.
"""

import contextlib
import io
import zlib
from collections import defaultdict
from collections.abc import Collection
from datetime import date
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from dstec.base.blocking import report_progress
from dstec.base.output import remove_leftovers, write_file
from dstec.daemon.sources.folder import Signature
from dstec.daemon.sources.source import digest_of
from dstec.errors import DstecError, FileRefusedError
from dstec.extras.derive.arcs import EpochSpan
from dstec.extras.derive.days import Change, Folder, days_near
from dstec.extras.derive.network import Satellite
from dstec.extras.derive.orbits import Orbits
from dstec.extras.derive.rinex import PhaseRecords
from dstec.extras.derive.stec import Derived, DroppedRows, Recipe, derive_rows
from dstec.formats.parsing.gpstime import DAY

KEPT_S = 30 * 86_400  # How long a piece is kept at least, so that a removed day comes back whole.


class Piece(Struct):
    """What is known of a piece besides its rows."""

    name: str
    digest: str
    signature: str  # From the listing.
    validators: dict[str, str]
    fetched: float  # When this version was first downloaded, in Unix seconds.
    settings: str = ""  # The digest of the settings that it was derived with.
    orbits: str = ""  # The version of the orbits that it was derived with.
    losses: list[DroppedRows] = []
    warnings: list[str] = []
    # The times that any version has covered. There the pieces alone say what a day holds.
    stretches: list[EpochSpan] = []


class PieceStore:
    """Keeps pieces in the folder's `.derive/SAT/`, one file each, and writes their days."""

    def __init__(self, folder: Folder, satellite: Satellite) -> None:
        self._folder = folder
        self._satellite = satellite
        self._root = folder.own / satellite.code
        # For each day that this process has written: from which pieces, and the file that it left.
        self._written: dict[date, tuple[list[Piece], Signature | None]] = {}
        self.pieces: dict[str, Piece] = {}  # Replaced, never changed, as the event loop reads it.

    def load(self) -> None:
        """Read the stored pieces. A damaged one counts as absent, so it is downloaded again."""
        remove_leftovers(self._root)
        pieces = {}
        for path in self._root.glob("*.piece"):
            report_progress()
            with contextlib.suppress(msgspec.DecodeError):
                piece = msgspec.msgpack.decode(path.read_bytes(), type=tuple[Piece, bytes])[0]
                pieces[piece.name] = piece
        self.pieces = pieces

    def add(self, piece: Piece, found: PhaseRecords | None, recipe: Recipe) -> None:
        """Derive and store a version, and add its losses to `piece`.

        If it gives nothing, the rows of the version before it stay.
        """
        part = self._derive(piece, found, recipe) if found else None
        if before := self.pieces.get(piece.name):
            piece.stretches = before.stretches
            part = part or self._rows_of(before)
        piece.stretches = sorted({*piece.stretches, *part.stretches}) if part else []
        packed = zlib.compress(msgspec.msgpack.encode(part, enc_hook=_array_bytes), 1)
        self._root.mkdir(parents=True, exist_ok=True)
        write_file(self._path(piece), msgspec.msgpack.encode((piece, packed)))
        self.pieces = self.pieces | {piece.name: piece}

    def _derive(self, piece: Piece, found: PhaseRecords, recipe: Recipe) -> Derived | None:
        """Use the orbit of the piece's day, unless the newest orbits explain more of its rows."""
        parts, refusal = [], ""
        for orbits in (self._orbit_of_day(int(found.epoch.min())), recipe.orbits):
            try:
                parts.append(derive_rows(piece.name, found, replace(recipe, orbits=orbits)))
            except FileRefusedError as error:
                refusal = error.problem
        if not parts:
            piece.losses.append(DroppedRows("no_orbit", refusal, len(found.epoch)))
            return None
        part = min(parts, key=lambda it: sum(loss.rows for loss in it.losses))
        piece.losses += part.losses
        piece.warnings = part.warnings
        return part

    def _orbit_of_day(self, epoch: int) -> Orbits:
        """The orbit of the nearest piece that begins on the same day, or else no orbit."""
        starts = [(it.stretches[0][0], it) for it in self.pieces.values() if it.stretches]
        same_day = [(abs(at - epoch), it.name) for at, it in starts if at // DAY == epoch // DAY]
        part = self._rows_of(self.pieces[min(same_day)[1]]) if same_day else None
        return part.orbits if part else Orbits()

    def stale_days(self, listed: Collection[str], now: float) -> dict[date, list[Piece]]:
        """The days whose pieces or file have changed since they were written, oldest first.

        Each comes with its pieces. Of two that overlap the later counts, so those that have left
        the archive come first. A day is forgotten once all its pieces have left, and are old.
        """
        days = defaultdict[date, list[Piece]](list)
        pieces = sorted(self.pieces.values(), key=lambda it: (it.name in listed, it.name))
        days_of = {piece.name: days_near(piece.stretches) for piece in pieces}
        wanted = {it.name for it in pieces if it.name in listed or now - it.fetched < KEPT_S}
        current = {day for name in wanted for day in days_of[name]}
        for piece in pieces:
            for day in current.intersection(days_of[piece.name]):
                days[day].append(piece)
            if piece.name not in wanted and current.isdisjoint(days_of[piece.name]):
                self._forget(piece)
        self._written = {day: each for day, each in self._written.items() if day in days}
        return {
            day: own
            for day, own in sorted(days.items())
            if self._written.get(day) != (own, self._signature(day))
        }

    def write_day(self, day: date, pieces: list[Piece]) -> list[Change]:
        """Make a day's file what its pieces give. Raises DstecError or OSError."""
        parts = [part for piece in pieces if (part := self._rows_of(piece))]
        if len(parts) < len(pieces):
            raise DstecError(f"a piece in {self._root} was lost or damaged, and is fetched again")
        changes = self._folder.rebuild(day, parts, [it for each in pieces for it in each.stretches])
        self._written[day] = pieces, self._signature(day)
        return changes

    def _rows_of(self, piece: Piece) -> Derived | None:
        """Read a piece's rows. If they are lost, forget it, so that it is downloaded again."""
        try:
            data = self._path(piece).read_bytes()
            packed = zlib.decompress(msgspec.msgpack.decode(data, type=tuple[Piece, bytes])[1])
            return _PART.decode(packed)
        except (FileNotFoundError, msgspec.DecodeError, zlib.error):
            self._forget(piece)
            return None

    def _forget(self, piece: Piece) -> None:
        self._path(piece).unlink(missing_ok=True)
        self.pieces = {name: each for name, each in self.pieces.items() if name != piece.name}

    def _path(self, piece: Piece) -> Path:
        return self._root / f"{digest_of(ascii(piece.name).encode())}.piece"

    def _signature(self, day: date) -> Signature | None:
        return Signature.at(self._folder.path(self._satellite, day))


def _array_bytes(array: np.ndarray) -> bytes:
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


_PART = msgspec.msgpack.Decoder[Derived | None](
    Derived | None, dec_hook=lambda kind, data: np.load(io.BytesIO(data))
)
