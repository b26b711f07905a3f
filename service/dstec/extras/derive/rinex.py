"""Reading the phase measurements of a DORIS RINEX 3 file.

The body has fixed columns, so each field is read for all lines at once. A bad line costs only its
own record, or its epoch. A fault in the header or the compression refuses the file.
"""

from datetime import datetime

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dstec.base.wording import counted, excerpt
from dstec.errors import ContentError, refusing
from dstec.extras.derive.files import MEND_LINE, says_simulated, text_of
from dstec.extras.derive.network import SATELLITES, Satellite, find_satellite
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Integers, Mask
from dstec.formats.parsing.gpstime import DAY, SECOND, TAI_AHEAD_S
from dstec.formats.parsing.preamble import what_it_is

Bytes = NDArray[np.uint8]

_EXPECTED = "a DORIS RINEX 3 file"
_LINE = 83  # The longest line: a beacon's number and five fields.
_FIELD = 16  # A value of 14 characters, and two flags.
_MAX_HEADER_LINES = 2000
_MAX_OFFSET_S = 60  # Of the receiver's clock, which is some seconds off.
_MAX_IMPLIED_OFFSET_S = 10
_MAX_SPAN = 7 * DAY  # From the file's middle.
_FAULTS_NAMED = 10
_SPACE = ord(" ")
_IN_NUMBER = np.isin(np.arange(256), list(b" +-.0123456789"))


class Station(Struct, frozen=True):
    """A beacon as one file describes it."""

    code: str
    name: str
    shift: int  # The factor k by which its frequencies differ from the nominal ones.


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
        lines = _Lines(text)
        del text
        return _Body(lines, _RinexHeader(lines)).read(truncated)


class _Lines:
    """A text whose lines, counted from 0, can be cut into columns."""

    def __init__(self, text: str) -> None:
        self.ends_in_newline = text.endswith("\n")
        ending = b"" if self.ends_in_newline else b"\n"
        self._bytes = np.frombuffer(text.encode("ascii", "replace") + ending + bytes(_LINE), "u1")
        ends = np.flatnonzero(self._bytes == ord("\n"))
        self._starts = np.append(0, ends[:-1] + 1)
        self.lengths = ends - self._starts
        self.count = len(ends)

    def text(self, line: int) -> str:
        start = self._starts[line]
        return self._bytes[start : start + min(self.lengths[line], _LINE)].tobytes().decode()

    def columns(self, lines: Integers, start: int, end: int) -> Bytes:
        """The characters [start:end] of these lines. Spaces fill a line that is too short."""
        block: Bytes = sliding_window_view(self._bytes, end - start)[self._starts[lines] + start]
        block[np.arange(start, end) >= self.lengths[lines, None]] = _SPACE
        return block


def _numbers(block: Bytes) -> Floats:
    """The number in each row of characters: NaN for a blank, and infinity for anything else."""
    values = np.where((block == _SPACE).all(axis=1), np.nan, np.inf)
    plausible = np.isinf(values) & _IN_NUMBER[block].all(axis=1)
    texts = np.ascontiguousarray(block[plausible]).view(f"S{block.shape[1]}").ravel()
    try:
        values[plausible] = texts.astype(np.float64)
    except ValueError:
        values[plausible] = [_number(each) for each in texts.tolist()]
    return values


def _number(text: bytes) -> float:
    try:
        return float(text)
    except ValueError:
        return np.inf


class _RinexHeader:
    """What the header says, and what event records add to it later."""

    def __init__(self, lines: _Lines) -> None:
        self.stations: list[tuple[int, int, Station]] = []  # With the line, and the nn of Dnn.
        self.types: list[str] = []
        self.scales = {"L1": 1, "L2": 1}
        self.first_tai: int | None = None
        self.offsets_applied = False
        self.simulated = False
        self._names = {"COSPAR NUMBER": "", "SATELLITE NAME": ""}
        _check_kind(lines.text(0))
        for line in range(min(lines.count, _MAX_HEADER_LINES)):
            if "END OF HEADER" in lines.text(line):
                break
            self.take(lines.text(line), line)
        else:
            raise ContentError("its header has no END OF HEADER, so it may be cut short", line + 1)
        self.end = line
        if not self.scales.keys() <= set(self.types):
            raise ContentError("SYS / # / OBS TYPES must list the phases L1 and L2")
        satellite = find_satellite(*self._names.values())
        if satellite is None:
            known = ", ".join(each.name for each in SATELLITES.values())
            given = excerpt(" ".join(self._names.values()).strip())
            raise ContentError(f"its satellite, {given}, is none of {known}")
        self.satellite = satellite

    def take(self, text: str, line: int) -> None:
        """Take in one header line. Raises ContentError."""
        label, words = text[60:].strip(), text[:60].split()
        try:
            match label:
                case "COSPAR NUMBER" | "SATELLITE NAME":
                    self._names[label] = " ".join(words)
                case "COMMENT":
                    self.simulated |= says_simulated(text)
                case "STATION REFERENCE":
                    self.stations.append((line, *_station(text)))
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


def _station(text: str) -> tuple[int, Station]:
    """The number and the beacon on a STATION REFERENCE line. Raises ValueError."""
    number, code = int(text[1:3]), text[5:9].upper()
    if number < 0 or not code.isalnum():
        raise ValueError(text)
    return number, Station(code, text[10:40].strip(), int(text[53:56].strip() or 0))


class _Body:
    """Reads the lines after the header, and collects their faults."""

    def __init__(self, lines: _Lines, header: _RinexHeader) -> None:
        self._lines = lines
        self._header = header
        self._record_lines = -(-len(header.types) // 5)
        self._faults: list[tuple[int, str]] = []
        self._fault_count = 0
        self._warnings: list[str] = []

    def read(self, truncated: bool) -> PhaseRecords:
        """Read every usable epoch. `truncated` says that the compressed stream stops short."""
        heads, flags, counts, records = self._structure()
        cut_short = self._ends_early(heads, flags, counts)
        owner = heads.searchsorted(records) - 1
        usable = flags <= 1  # The others are events, or report slips that have been repaired.
        usable[len(heads) - cut_short :] = False
        if cut_short or truncated:
            last = np.array([self._lines.count - 1])
            self._fault(last, "the file ends here, cut short", "fetch it again")
        miscounted = usable & (np.bincount(owner, minlength=len(heads)) != counts)
        self._fault(heads[miscounted], "the epoch has not as many records as it says: {}")
        usable &= ~miscounted
        epochs = np.full(len(heads), np.nan)
        epochs[usable] = self._epochs(heads[usable])
        has_time = np.isfinite(epochs[owner])
        records, owner = records[has_time], owner[has_time]

        stations, station = self._stations(records)
        cycles, lost_lock = self._phases(records)
        sound = (station >= 0) & ~np.isinf(cycles).any(axis=1)
        whole = sound & (np.nan_to_num(cycles) != 0).all(axis=1)
        epoch = epochs[owner].astype(np.int64)
        codes = np.array([*(each.code for each in stations), ""])
        order = np.lexsort((epoch, np.unique(codes, return_inverse=True)[1][station]))
        # A loss of lock counts for the next row that is kept, if its own is not. A power failure
        # counts for every beacon.
        losses = np.cumsum((lost_lock | ~sound)[order])[whole[order]]
        kept = order[whole[order]]
        failures = np.cumsum(flags == 1)[owner[kept]]
        follows = np.append(False, codes[station[kept]][1:] == codes[station[kept]][:-1])
        since = (np.diff(losses, prepend=0) > 0) | (np.diff(failures, prepend=0) != 0)
        lost_lock = lost_lock[kept] | (flags[owner[kept]] == 1) | (since & follows[: len(kept)])
        return PhaseRecords(
            self._header.satellite,
            self._header.simulated,
            stations,
            station[kept],
            epoch[kept],
            cycles[kept],
            lost_lock,
            int((sound & ~whole).sum()),
            self._named_faults(),
            self._warnings,
        )

    def _structure(self) -> tuple[Integers, Floats, Floats, Integers]:
        """The epoch lines, with their flags and counts, and the first line of each record."""
        lines = self._lines
        first = lines.columns(np.arange(lines.count), 0, 1).ravel()
        first[: self._header.end + 1] = _SPACE
        heads = np.flatnonzero(first == ord(">"))
        block = lines.columns(heads, 31, 37)
        flags, counts = _numbers(block[:, :3]), np.nan_to_num(_numbers(block[:, 3:]), posinf=-1)
        for index in np.flatnonzero(np.isin(flags, (2, 3, 4, 5))):
            if first[heads[index]] == ord(">"):  # It is no comment of the event before.
                self._take_event(int(heads[index]), int(counts[index]), first)
        real = first[heads] == ord(">")
        heads, flags, counts = heads[real], flags[real], counts[real]
        unknown = ~np.isin(flags, np.arange(7))
        self._fault(heads[unknown], "the epoch's flag is not 0 to 6: {}")
        is_record = first == ord("D")
        is_record[: heads[0] if len(heads) else None] = False
        strays = np.flatnonzero(~is_record & ~np.isin(first, list(b"> \x1a")))
        body = np.arange(self._header.end, lines.count)
        for line in body[(lines.columns(body, 60, 67) == list(b"RINEX V")).all(axis=1)][:1]:
            raise ContentError("a second header begins; give each file by itself", int(line) + 1)
        self._fault(strays, "the line belongs to no epoch or record: {}")
        return heads, flags, counts, np.flatnonzero(is_record)

    def _take_event(self, head: int, count: int, first: Bytes) -> None:
        """Take in the header lines that follow an event, and blank their `first` characters."""
        header = self._header
        before = list(header.types), dict(header.scales)
        for line in range(head + 1, min(head + 1 + count, self._lines.count)):
            text = self._lines.text(line)
            if text.startswith(">") and not text[60:].strip().startswith("COMMENT"):
                break  # The count is wrong, and must not cost the data that follows.
            header.take(text, line)
            first[line] = _SPACE
        if (header.types, header.scales) != before:
            raise ContentError("the observation types change here; split the file", head + 1)

    def _ends_early(self, heads: Integers, flags: Floats, counts: Floats) -> bool:
        """Whether the text stops within its last epoch."""
        lines = self._lines
        if not len(heads):
            return False
        is_event = 2 <= flags[-1] <= 5
        last = heads[-1] + counts[-1] * (1 if is_event else self._record_lines)
        if last != lines.count - 1 or lines.ends_in_newline or is_event:
            return bool(last >= lines.count)
        fields = (len(self._header.types) - 1) % 5 + 1
        return bool(lines.lengths[-1] < 1 + fields * _FIELD)

    def _epochs(self, heads: Integers) -> Floats:
        """The GPS time on each epoch line, in microseconds, or NaN where it is at fault."""
        block = self._lines.columns(heads, 0, 56)
        spans = ((1, 6), (6, 9), (9, 12), (12, 15), (15, 18), (18, 31))
        parts = np.array([_numbers(block[:, start:end]) for start, end in spans]).T
        offset_s = _numbers(block[:, 37:56])
        in_range = (parts >= (1990, 1, 1, 0, 0, 0)) & (parts < (2200, 13, 32, 24, 60, 61))
        valid = in_range.all(axis=1) & ~(abs(offset_s) > _MAX_OFFSET_S)
        year, month, day, hour, minute, second = np.where(valid, parts.T, 1)
        months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1).astype(np.int64)
        valid &= days.astype("datetime64[M]") == months
        self._fault(heads[~valid], "the time or the clock offset cannot be read: {}")
        time = days.astype(np.int64) * DAY + (hour * 3600 + minute * 60 + second) * SECOND
        epochs = np.full(len(heads), np.nan)
        if valid.any():
            tai = time[valid] + self._offsets_s(time[valid], offset_s[valid]) * SECOND
            stray = _strays(tai)
            self._fault(heads[valid][stray], "the time does not fit those around it: {}")
            epochs[valid] = np.where(stray, np.nan, np.rint(tai) - TAI_AHEAD_S * SECOND)
        return epochs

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

    def _stations(self, records: Integers) -> tuple[list[Station], Integers]:
        """The file's beacons, and the index of each record's, or -1. An event can renumber them."""
        number = _numbers(self._lines.columns(records, 1, 3))
        station = np.full(len(records), -1)
        order = np.argsort(number, kind="stable")
        numbers = number[order]
        for index, (line, own, _) in enumerate(self._header.stations):
            rows = order[numbers.searchsorted(own) : numbers.searchsorted(own, "right")]
            station[rows[records[rows] > line]] = index
        self._fault(records[station < 0], "no STATION REFERENCE names its beacon: {}")
        return [each for _, _, each in self._header.stations], station

    def _phases(self, records: Integers) -> tuple[Floats, Mask]:
        """L1 and L2 as `_numbers` gives them, and whether either has lost lock."""
        cycles, lost_lock = np.empty((len(records), 2)), np.zeros(len(records), np.bool_)
        for column, (name, scale) in enumerate(self._header.scales.items()):
            below, place = divmod(self._header.types.index(name), 5)
            lines = np.minimum(records + below, self._lines.count - 1)
            block = self._lines.columns(lines, 3 + place * _FIELD, 3 + (place + 1) * _FIELD)
            values = _numbers(block[:, :14])
            # A line that has lost or gained a character would still give a number, but a wrong one.
            shifted = (block[:, 10] != ord(".")) | (block[:, 13] == _SPACE)
            values[shifted & (abs(values) > 0)] = np.inf
            if below:  # If the record has lost that line, this is one of the next record.
                values[self._lines.columns(lines, 0, 1).ravel() != _SPACE] = np.inf
            cycles[:, column] = values / scale
            lost_lock |= ~np.isin(block[:, 15], list(b" 0"))
        bad = records[np.isinf(cycles).any(axis=1)]
        self._fault(bad, "L1 or L2 is not a number in its columns: {}")
        return cycles, lost_lock

    def _fault(self, lines: Integers, cause: str, cure: str = MEND_LINE) -> None:
        """Note bad lines. In `cause`, {} stands for the start of the line."""
        self._fault_count += len(lines)
        for line in lines[:_FAULTS_NAMED].tolist():
            start = excerpt(self._lines.text(line), 56)
            self._faults.append((line, f"{cause.format(start)}; {cure}"))

    def _named_faults(self) -> list[str]:
        """The first few faults in the order of their lines, and how many more there are."""
        first = sorted(self._faults)[:_FAULTS_NAMED]
        named = [f"line {line + 1}: {cause}" for line, cause in first]
        more = self._fault_count - len(named)
        return [*named, f"{counted(more, 'more line')} cannot be used"] if more else named


def _strays(times: Floats) -> Mask:
    """The times that do not lie between their neighbours, or are far from all the rest."""
    before, after = np.append(-np.inf, times[:-1]), np.append(times[1:], np.inf)
    out_of_order = (before <= after) & ((times < before) | (times > after))
    stray: Mask = out_of_order | (abs(times - np.median(times)) > _MAX_SPAN)
    return stray
