"""Reading the phase measurements of a DORIS RINEX 3 file.

A bad line costs only its own record, or its epoch. A fault in the header or the compression refuses
the file. Lines are counted from 0 here, and from 1 in messages.
"""

import math
import re
from datetime import datetime

import numpy as np
from msgspec import Struct

from dstec.base.wording import counted, excerpt
from dstec.errors import ContentError, refusing
from dstec.extras.derive.files import MEND_LINE, says_simulated, text_of
from dstec.extras.derive.network import Satellite, Station, find_satellite
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Integers, Mask
from dstec.formats.parsing.gpstime import DAY, SECOND, TAI_AHEAD_S
from dstec.formats.parsing.preamble import what_it_is

_EXPECTED = "a DORIS RINEX 3 file"
_FIELD = 16  # A value of 14 characters, and two flags.
_MAX_HEADER_LINES = 2000
_MAX_OFFSET_S = 60  # Of the receiver's clock, which is some seconds off.
_MAX_IMPLIED_OFFSET_S = 10
_MAX_SPAN = 7 * DAY  # From the file's middle.
_FAULTS_NAMED = 10
_PHASE = re.compile(r" *[+-]?\d*\.\d{3}")


class PhaseRecords(Struct):
    """The records of one file that have both phases, by beacon and then by time."""

    satellite: Satellite
    simulated: bool
    stations: list[Station]
    station: Integers  # An index into `stations`.
    epoch: Integers  # Microseconds of GPS time.
    cycles: Floats  # L1 and L2, by row.
    lost_lock: Mask  # The phase may have slipped since the beacon's row before.
    incomplete: int  # Records that lack a phase.
    faults: list[str]  # Each names a line whose data is left out.
    warnings: list[str]


def read_rinex(file: str, data: bytes) -> PhaseRecords:
    """Parse a plain, gzip or .Z file. Raises FileRefusedError."""
    with refusing(file):
        text, truncated = text_of(data, _EXPECTED)
        lines = text.encode("ascii", "replace").decode().removesuffix("\n").split("\n")
        body = _Body(lines, _RinexHeader(lines, file))
        return body.read(truncated, ends_in_newline=text.endswith("\n"))


class _RinexHeader:
    """What the header says, and what event records add to it later."""

    def __init__(self, lines: list[str], file: str) -> None:
        self.stations: list[Station] = []
        self.numbers: dict[int, int] = {}  # The index in `stations` for each nn of Dnn.
        self.types: list[str] = []
        self.scales = {"L1": 1, "L2": 1}
        self.first_tai: int | None = None
        self.offsets_applied = False
        self.simulated = False
        self._names = {"COSPAR NUMBER": "", "SATELLITE NAME": ""}
        _check_kind(lines[0])
        for line, text in enumerate(lines[:_MAX_HEADER_LINES]):
            if "END OF HEADER" in text:
                break
            self.take(text, line)
        else:
            raise ContentError("its header has no END OF HEADER, so it may be cut short", line + 1)
        self.end = line
        if not self.scales.keys() <= set(self.types):
            raise ContentError("SYS / # / OBS TYPES must list the phases L1 and L2")
        cospar, name = self._names.values()
        self.satellite = find_satellite(cospar, name, file)

    def take(self, text: str, line: int) -> None:
        """Take in one header line. Raises ContentError."""
        label, words = text[60:80].strip(), text[:60].split()
        try:
            match label:
                case "COSPAR NUMBER" | "SATELLITE NAME":
                    self._names[label] = " ".join(words)
                case "COMMENT":
                    self.simulated |= says_simulated(text)
                case "STATION REFERENCE":
                    self.numbers[int(text[1:3])] = len(self.stations)
                    self.stations.append(_station(text))
                case "SYS / # / OBS TYPES":
                    self.types = (self.types if text[0] == " " else []) + text[6:60].split()
                case "SYS / SCALE FACTOR" if text[0] != " ":
                    for name in self.scales.keys() & (words[3:] or self.scales):
                        self.scales[name] = max(1, int(words[1]))
                case "RCV CLOCK OFFS APPL":
                    self.offsets_applied = words[:1] == ["1"]
                case "TIME OF FIRST OBS":
                    year, month, day, hour, minute = map(int, words[:5])
                    start = gpstime.from_gpst(datetime(year, month, day, hour, minute))
                    self.first_tai = start + round(float(words[5]) * SECOND)
        except (ValueError, IndexError, OverflowError):
            cause = f"this {label} cannot be read: {excerpt(text[:60].strip(), 60)}; {MEND_LINE}"
            raise ContentError(cause, line + 1) from None


def _check_kind(first: str) -> None:
    """Refuse a file whose first line is not that of DORIS RINEX 3."""
    if "RINEX VERSION" not in first:
        found = what_it_is(first)
    elif first[:9].strip()[:1] != "3" or (first[20:21], first[40:41]) != ("O", "D"):
        found = f"its version, type and system are {excerpt(' '.join(first[:60].split()))}"
    else:
        return
    raise ContentError(f"it is not {_EXPECTED}: {found}", 1, "other_format")


def _station(text: str) -> Station:
    """The beacon on a STATION REFERENCE line. Raises ValueError."""
    code = text[5:9].upper()
    if not code.isalnum():
        raise ValueError(text)
    return Station(code, text[10:40].strip(), text[40:45], int(text[53:56].strip() or 0))


class _Body:
    """Reads the lines after the header, one epoch at a time, and collects their faults."""

    def __init__(self, lines: list[str], header: _RinexHeader) -> None:
        self._lines = lines
        self._header = header
        # Of L1 and L2: the line within a record, and the field within that line.
        self._places = [divmod(header.types.index(name), 5) for name in header.scales]
        self._epochs: list[tuple[int, float, float]] = []  # The line, the time and the offset.
        self._records: list[tuple[int, int, float, float, bool]] = []
        self._broken: set[str] = set()  # The beacons whose next row follows a loss of lock.
        self._incomplete = 0
        self._faults: list[tuple[int, str, str]] = []
        self._warnings: list[str] = []

    def read(self, truncated: bool, ends_in_newline: bool) -> PhaseRecords:
        """Read every usable epoch. `truncated` says that the compressed stream stops short."""
        lines, types = self._lines, len(self._header.types)
        # A last line with no line end is whole if it has all its fields.
        is_whole = ends_in_newline or len(lines[-1]) > ((types - 1) % 5 + 1) * _FIELD
        head = self._scan(self._header.end + 1, expected=False)[1]
        while head < len(lines):
            flag = _whole_number(lines[head][31:34])
            count = max(_whole_number(lines[head][34:37]), 0)
            if flag in (2, 3, 4, 5):
                truncated |= head + count >= len(lines)
                head = self._scan(self._take_event(head, count))[1]
                continue
            records, end = self._scan(head + 1)
            if flag == 1:  # A power failure counts for every beacon.
                self._broken |= {each.code for each in self._header.stations}
            if end == len(lines) and head + count * math.ceil(types / 5) >= end - (not is_whole):
                truncated = True
            elif flag not in (0, 1, 6):  # Records under 6 report slips that have been repaired.
                self._fault(head, "the epoch's flag is not 0 to 6: {}")
            elif flag != 6 and len(records) != count:
                self._fault(head, "the epoch has not as many records as it says: {}")
            elif flag != 6 and self._take_time(head):
                for record in records:
                    self._take_record(record)
            head = end
        if truncated:
            self._fault(len(lines) - 1, "the file ends here, cut short", "fetch it again")
        return self._result()

    def _scan(self, start: int, expected: bool = True) -> tuple[list[int], int]:
        """The first line of each record from `start` on, and the next epoch's line."""
        records: list[int] = []
        for line in range(start, len(self._lines)):
            text = self._lines[line]
            if text.startswith(">"):
                return records, line
            if text.startswith("RINEX V", 60):
                raise ContentError("a second header begins; give each file by itself", line + 1)
            if text.startswith("D") and expected:
                records.append(line)
            elif text[:1] not in " \x1a":
                self._fault(line, "the line belongs to no epoch or record: {}")
        return records, len(self._lines)

    def _take_event(self, head: int, count: int) -> int:
        """Take in the header lines that follow an event, and give the line after them."""
        header, line = self._header, head + 1
        before = list(header.types), dict(header.scales)
        for text in self._lines[line : line + count]:
            if text.startswith(">") and not text[60:].strip().startswith("COMMENT"):
                break  # The count is wrong, and must not cost the data that follows.
            header.take(text.ljust(60), line)
            line += 1
        if (header.types, header.scales) != before:
            raise ContentError("the observation types change here; split the file", head + 1)
        return line

    def _take_time(self, head: int) -> bool:
        """Note an epoch's time, in microseconds, and its clock offset. False if they are bad."""
        text = self._lines[head]
        try:
            year, month, day = int(text[1:6]), int(text[6:9]), int(text[9:12])
            start = datetime(year, month, day, int(text[12:15]), int(text[15:18]))
            second, offset_s = float(text[18:31]), float(text[37:56].strip() or "nan")
            if not (1990 <= year < 2200 and 0 <= second < 61) or abs(offset_s) > _MAX_OFFSET_S:
                raise ValueError(text)
        except ValueError:
            self._fault(head, "the time or the clock offset cannot be read: {}")
            return False
        self._epochs.append((head, gpstime.from_gpst(start) + second * SECOND, offset_s))
        return True

    def _take_record(self, line: int) -> None:
        """Keep a record that has both phases. One that has not hands on its loss of lock."""
        station = self._header.numbers.get(_whole_number(self._lines[line][1:3]))
        if station is None:
            self._fault(line, "no STATION REFERENCE names its beacon: {}")
            return
        code = self._header.stations[station].code
        l1, l2 = (self._phase(line, code, *place) for place in self._places)
        if l1 is None or l2 is None:
            self._broken.add(code)
            self._fault(line, "L1 or L2 is not a number in its columns: {}")
        elif l1 and l2:
            self._records.append((len(self._epochs) - 1, station, l1, l2, code in self._broken))
            self._broken.discard(code)
        else:
            self._incomplete += 1

    def _phase(self, line: int, code: str, below: int, place: int) -> float | None:
        """One phase: 0 if it is missing, and None if it is bad. Notes a loss of lock."""
        text = self._lines[min(line + below, len(self._lines) - 1)]
        if below and text[:1].strip():  # The record has lost that line, and this is the next one.
            return None
        field = text[3 + place * _FIELD : 3 + (place + 1) * _FIELD]
        if field[15:] not in " 0":
            self._broken.add(code)
        # A line that has lost or gained a character would still give a number, but a wrong one.
        if len(field) >= 14 and _PHASE.fullmatch(field, 0, 14):
            return float(field[:14])
        return None if field[:14].strip(" 0.") else 0

    def _result(self) -> PhaseRecords:
        """The records by beacon and time. Raises ContentError if there is none."""
        header, table = self._header, np.array(self._records).reshape(-1, 5)
        epoch = self._gps_times()[table[:, 0].astype(int)] if len(table) else np.empty(0)
        station = table[:, 1].astype(np.int64)
        order = np.lexsort((epoch, np.array([each.code for each in header.stations])[station]))
        order = order[np.isfinite(epoch[order])]
        faults = [
            f"line {line + 1}: {cause.format(excerpt(self._lines[line], 56))}; {cure}"
            for line, cause, cure in sorted(self._faults)[:_FAULTS_NAMED]
        ]
        if more := len(self._faults) - len(faults):
            faults.append(f"{counted(more, 'more line')} cannot be used")
        if not len(order):
            raise ContentError(faults[0] if faults else "it has no record with both L1 and L2")
        return PhaseRecords(
            header.satellite,
            header.simulated,
            header.stations,
            station[order],
            epoch[order].astype(np.int64),
            table[order, 2:4] / list(header.scales.values()),
            table[order, 4] > 0,
            self._incomplete,
            faults,
            self._warnings,
        )

    def _gps_times(self) -> Floats:
        """The GPS time of each epoch, in microseconds, or NaN if it does not fit the others."""
        heads, time, offset_s = np.array(self._epochs).T
        tai = time + self._offsets_s(time, offset_s) * SECOND
        stray = _strays(tai)
        for head in heads[stray]:
            self._fault(int(head), "the time does not fit those around it: {}")
        return np.where(stray, np.nan, np.rint(tai) - TAI_AHEAD_S * SECOND)

    def _offsets_s(self, time: Floats, offset_s: Floats) -> Floats:
        """The receiver's clock offsets, with those that are absent filled in.

        The clock drifts slowly, so its neighbours give a missing one. If there is none at all,
        the header's TIME OF FIRST OBS shows it, as that has been corrected.
        """
        given, index = np.isfinite(offset_s), np.arange(len(time))
        if self._header.offsets_applied:
            return np.zeros(len(time))
        if given.any():
            return np.interp(index, index[given], offset_s[given])
        implied_s = ((self._header.first_tai or time[0]) - time[0]) / SECOND
        implied_s = implied_s if abs(implied_s) < _MAX_IMPLIED_OFFSET_S else 0
        self._warnings.append(f"it has no clock offsets, so {implied_s:.2f} s is taken for them")
        return np.full(len(time), implied_s)

    def _fault(self, line: int, cause: str, cure: str = MEND_LINE) -> None:
        """Note a bad line. In `cause`, {} stands for its start."""
        self._faults.append((line, cause, cure))


def _whole_number(text: str) -> int:
    """The number in a field, or -1 if it has none."""
    return int(text) if text.strip(" \t\r").isdigit() else -1


def _strays(times: Floats) -> Mask:
    """The times that do not lie between their neighbours, or are far from all the rest."""
    before, after = np.append(-np.inf, times[:-1]), np.append(times[1:], np.inf)
    out_of_order = (before <= after) & ((times < before) | (times > after))
    stray: Mask = out_of_order | (abs(times - np.median(times)) > _MAX_SPAN)
    return stray
