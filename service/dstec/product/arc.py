"""The rows of one arc: in time order, each once, checked."""

import copy
import hashlib
from array import array
from bisect import bisect_left, bisect_right
from datetime import datetime
from itertools import groupby
from operator import lt

import msgspec
import numpy as np
from numpy.typing import NDArray

from dstec.errors import ContentError
from dstec.messages import Reference
from dstec.product import checks, gpstime
from dstec.product.checks import Columns
from dstec.product.names import FileName
from dstec.product.rows import WIDTH, ArcKey, Piece, Rejection, Rejections

MAX_ARC_ROWS = 5000


def arc_prefix(name: FileName) -> str:
    """What the ids of all arcs of one file begin with."""
    return name.key.replace(".", "_") + "_"


def label_of(key: ArcKey) -> str:
    """The part of an arc's id that follows the file's."""
    reference = f"{gpstime.to_gpst(key.reference_epoch):%Y%m%dT%H%M%S.%f}"
    reference = reference[:-4] + reference[-4:].rstrip("0")
    return f"{key.prn}_{key.sat_id}_{reference}"


def key_of(label: str) -> ArcKey:
    prn, sat_id, reference = label.split("_")
    return ArcKey(prn, int(sat_id), gpstime.from_gpst(datetime.fromisoformat(reference)))


def too_many_rows(piece: Piece) -> ContentError:
    return ContentError(
        f"an arc of {piece.key.prn} has more than {MAX_ARC_ROWS:,} rows, which is the limit",
        piece.lines[-1],
    )


class ArcRows:
    """It keeps the parser's pieces and no copy of them, since a day of arcs stays in memory."""

    def __init__(self, pieces: list[Piece]) -> None:
        self.pieces = pieces
        self.key = pieces[0].key
        self.label = label_of(self.key)
        self.duplicates = 0
        self.rejections = Rejections()
        self._order: array[int] | None = None
        rows = self.columns()
        if not all(map(lt, rows.epoch, rows.epoch[1:])):
            self._order = self._sort(rows)
            rows = self.columns()
        self.count = len(rows.epoch)
        if self.count > MAX_ARC_ROWS:
            raise too_many_rows(pieces[-1])
        self.start, self.end = rows.epoch[0], rows.epoch[-1]
        index = min(bisect_left(rows.epoch, self.key.reference_epoch), self.count - 1)
        at_reference = index if rows.epoch[index] == self.key.reference_epoch else None
        references = self.references()
        self.reference = references[at_reference or 0]
        self.row_flags = checks.flag_rows(rows, references, at_reference)
        self.gaps = checks.inner_gaps(rows.epoch)
        self.own_flags = ("reference_missing",) * (at_reference is None)
        self.own_flags += ("inner_gap",) * bool(self.gaps)
        self._digest: str | None = None

    def columns(self) -> Columns:
        values = self._values()
        return Columns(*(values[column::WIDTH].tolist() for column in range(WIDTH)))

    def values(self) -> NDArray[np.float64]:
        """Row by (epoch, STEC, dSTEC, elevation, azimuth, latitude, longitude)."""
        return np.frombuffer(self._values()).reshape(-1, WIDTH)

    def reference_values(self) -> NDArray[np.float64]:
        """Row by (elevation, azimuth, latitude, longitude), as each row gives its reference."""
        angles = [msgspec.structs.astuple(piece.reference)[1:] for piece in self.pieces]
        found = np.repeat(angles, [len(piece.lines) for piece in self.pieces], axis=0)
        return found if self._order is None else found[self._order]

    def references(self) -> list[Reference]:
        """The reference values that each row gives. In a sound file they are all the same."""
        found: list[Reference] = []
        for piece in self.pieces:
            same = found and found[-1] == piece.reference
            found += [found[-1] if same else piece.reference] * len(piece.lines)
        return found if self._order is None else [found[i] for i in self._order]

    def last_epoch_until(self, epoch: float) -> float | None:
        if self.end <= epoch:
            return self.end
        epochs = self.columns().epoch
        return epochs[bisect_right(epochs, epoch) - 1] if self.start <= epoch else None

    def flagged_after(self, epoch: float, flag: str) -> "ArcRows":
        """A copy in which each later row has one flag more."""
        flagged = copy.copy(self)
        later = range(bisect_right(self.columns().epoch, epoch), self.count)
        flagged.row_flags = self.row_flags | {i: (*self.row_flags.get(i, ()), flag) for i in later}
        flagged._digest = None
        return flagged

    def digest(self, count: int) -> str:
        """Names the values and flags of the first `count` rows. Checkpoints store it."""
        if count == self.count and self._digest:
            return self._digest
        references = [
            (each.elevation, each.azimuth, each.ipp_lat, each.ipp_lon, len(list(run)))
            for each, run in groupby(self.references()[:count])
        ]
        flags = sorted(item for item in self.row_flags.items() if item[0] < count)
        digest = hashlib.sha256(self._values()[: count * WIDTH])
        digest.update(msgspec.msgpack.encode((references, flags)))
        text = digest.hexdigest()[:16]
        if count == self.count:
            self._digest = text
        return text

    def _values(self) -> "array[float]":
        values = array("d", b"".join(piece.values for piece in self.pieces))
        if self._order is None:
            return values
        return array("d", b"".join(values[i * WIDTH : (i + 1) * WIDTH] for i in self._order))

    def _sort(self, rows: Columns) -> "array[int]":
        """Where two rows share an epoch, the first in the file stands."""
        lines = [line for piece in self.pieces for line in piece.lines]
        whole = list(zip(*rows, self.references(), strict=True))
        order = array("I")
        for i in sorted(range(len(lines)), key=lambda i: (rows.epoch[i], lines[i])):
            if not order or rows.epoch[i] != rows.epoch[order[-1]]:
                order.append(i)
            elif whole[i] == whole[order[-1]]:
                self.duplicates += 1
            else:
                cause = f"it has the arc and epoch of line {lines[order[-1]]}, with other values"
                self.rejections.add(Rejection(lines[i], "conflicting_duplicate", cause))
        return order
