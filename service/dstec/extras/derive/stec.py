"""From the phases of one RINEX file to rows of STEC and geometry, with the orbit checked."""

from collections.abc import Collection, Mapping

import numpy as np
from msgspec import Struct

from dstec.base.wording import counted, excerpt
from dstec.errors import FileRefusedError
from dstec.extras.derive.arcs import ROW, EpochSpan, Rows, pass_starts
from dstec.extras.derive.network import SATELLITES, Satellite, antenna_m, find_beacon
from dstec.extras.derive.orbits import Orbits
from dstec.extras.derive.rinex import PhaseRecords
from dstec.formats.ionosphere import geometry
from dstec.formats.ionosphere.sites import Beacon
from dstec.formats.parsing import gpstime
from dstec.formats.parsing.blocks import Floats, Integers, Mask
from dstec.formats.parsing.checks import INNER_GAP_S, JUMP_TECU
from dstec.formats.parsing.content import merge_spans
from dstec.formats.parsing.gpstime import DAY, SECOND

LIGHT_M_S = 299_792_458.0
DELAY_M_HZ2 = 40.3e16  # One TECU shortens a phase path by this over the frequency squared.

REASONS = ("no_position", "phase_jump", "no_orbit", "doppler", "bad_line", "refused")

_TICK = SECOND // 100  # The product gives times to this.
_STALE_DAYS = 7
# An orbit or a position is wrong if the range rate misses the measured one by this.
_GROSS_M_S = 150.0
_PASS_QUANTILE = 0.5  # Of the misses of one pass, which may have unflagged slips.
_ORBIT_QUANTILE = 0.75  # An error along the track hardly shows in low passes.
_STEPS_TO_JUDGE = 4
_PASSES_TO_JUDGE = 3
_FASTEST_M_S = 20_000.0  # Over twice the range rate of any satellite.
_CAUSES = {
    "phase_jump": "the phase of {} jumps or drifts, {}; this is a fault of the receiver",
    "doppler": "the Doppler of {} is at odds with its position and the orbit, {}; "
    "check --sinex and --orbit",
}
_BORROWED = "another beacon of the site"
_HOLE = INNER_GAP_S * SECOND  # A longer time with no sample.
_HOUR = 3600 * SECOND
_LONGEST_FILE = 8 * _HOUR  # Of those in an NRT folder.


class Recipe(Struct):
    """What goes into a derivation besides the RINEX."""

    orbits: Orbits
    sinex: Mapping[str, Beacon] = {}  # These go before the bundled table.
    skipped: Collection[str] = ()  # Codes of beacons that are not wanted.
    cut_off_deg: float = 10.0


class DroppedRows(Struct, frozen=True):
    """Rows that are left out, though they might have been in the product."""

    reason: str  # One of REASONS, as a label for metrics.
    text: str  # With the cure, but without the count.
    rows: int = 0  # 0 if they cannot be counted.

    @property
    def is_warning(self) -> bool:
        """True if the cause lies in the network or the receiver, and not in the files given."""
        return self.reason in ("no_position", "phase_jump")

    @property
    def blames_orbit(self) -> bool:
        """True if another orbit might give these rows."""
        return self.reason in ("no_orbit", "doppler")

    def __str__(self) -> str:
        return f"{counted(self.rows, 'row')} left out: {self.text}" if self.rows else self.text


class Derived(Struct):
    """What one RINEX file gives."""

    satellite: Satellite
    simulated: bool
    rows: Rows
    span: EpochSpan  # The first and last epoch that was measured and had an orbit.
    stretches: list[EpochSpan]  # The span, less its holes.
    orbits: Orbits  # The orbit that was used, for the whole day on which the file begins.
    method: dict[str, set[str]]  # For the header.
    losses: list[DroppedRows]
    warnings: list[str]
    unused: dict[str, int]  # The records that are not meant to give a row, by reason.


def frequencies_hz(shift: Integers) -> Floats:
    """A beacon's two frequencies, by row, from its shift factor k."""
    base = 5e6 * (3 / 4 + 87 * shift / (5 * 2**26))
    return np.column_stack([543 * base, 107 * base])


def shift_as_m_s(hz: Floats) -> Floats:
    """The range rate whose Doppler would give these frequencies in place of the nominal ones."""
    rate: Floats = LIGHT_M_S * (1 - hz[:, 0] / frequencies_hz(np.array([0]))[0, 0])
    return rate


def _metres_per_tecu(hz: Floats) -> Floats:
    """By how much one TECU parts the paths of the two frequencies."""
    metres: Floats = DELAY_M_HZ2 * (1 / hz[:, 1] ** 2 - 1 / hz[:, 0] ** 2)
    return metres


def derive_rows(file: str, found: PhaseRecords, recipe: Recipe) -> Derived:
    """Work out the rows above the cut-off. Raises FileRefusedError if no orbit fits the file."""
    signal = _Signal(found, recipe)
    orbit = _ChosenOrbit(file, found, signal, recipe.orbits)
    signal.drop_wrong_sites(orbit.km)
    losses = _unplaced(found, signal)
    covered = signal.placed & orbit.covered
    if (uncovered := signal.placed & ~covered).any():
        text = f"no orbit covers {_times(found.epoch[uncovered])}; give one with --orbit"
        losses.append(DroppedRows("no_orbit", text, int(uncovered.sum())))
    at_odds, drifting = signal.passes_at_odds(signal.misses_m_s(orbit.km))
    faulty = covered & (signal.isolated | drifting)
    at_odds &= covered & ~faulty
    for reason, bad in (("phase_jump", faulty), ("doppler", at_odds)):
        for code in np.unique(signal.code[bad]):
            epochs = found.epoch[bad & (signal.code == code)]
            text = _CAUSES[reason].format(code.decode(), _times(epochs))
            losses.append(DroppedRows(reason, text, len(epochs)))
    good = covered & ~faulty & ~at_odds
    rows = signal.rows(good, orbit.km)
    above = rows["elevation"] >= recipe.cut_off_deg
    positions = {signal.sources[index] for index in np.unique(found.station[good])}
    ticks = np.unique(_in_ticks(found.epoch[orbit.covered])).tolist()
    stretches = [(int(a), int(b)) for a, b in merge_spans([(it, it) for it in ticks], _HOLE)]
    return Derived(
        found.satellite,
        found.simulated or orbit.simulated,
        rows[above],
        (ticks[0], ticks[-1]),
        stretches,
        orbit.used,
        {"Orbit": orbit.kinds, "Positions": positions, "Cut-off": {f"{recipe.cut_off_deg:g} deg"}},
        losses,
        [*found.warnings, *orbit.warnings],
        {
            "below the cut-off": int((~above).sum()),
            "without both phases": found.incomplete,
            "of skipped beacons": int(signal.skipped.sum()),
        },
    )


class _Signal:
    """The two paths from beacon to satellite, in metres, and the beacon's place, by record."""

    def __init__(self, found: PhaseRecords, recipe: Recipe) -> None:
        self._found = found
        codes, index = [each.code for each in found.stations], found.station
        beacons = [find_beacon(each, recipe.sinex) for each in found.stations]
        self.sources = ["SINEX" if code in recipe.sinex else "bundled table" for code in codes]
        for number, beacon in enumerate(beacons):
            if beacon and beacon.code != codes[number]:
                self.sources[number] = _BORROWED
        self._from_sinex = np.array(self.sources)[index] == "SINEX"
        self._borrowed = np.array(self.sources)[index] == _BORROWED
        places = [(it.lat, it.lon, it.height_m) if it else (np.nan,) * 3 for it in beacons]
        lat, lon, height_m = np.array(places)[index].T
        self.code = np.array(codes, "S4")[index]
        self.skipped = np.array([code in recipe.skipped for code in codes])[index]
        self.placed = np.isfinite(lat) & ~self.skipped
        self._place = np.radians(lat), np.radians(lon), height_m / 1000
        self._antenna_m = np.array([antenna_m(code) for code in codes])[index]
        self._hz = frequencies_hz(np.array([each.shift for each in found.stations]))[index]
        self._paths_m = found.cycles * LIGHT_M_S / self._hz
        self._starts = pass_starts(self.code, found.epoch)
        self._steps_s = np.diff(found.epoch, prepend=0) / SECOND
        follows = ~self._starts & ~found.lost_lock & (self._steps_s > 0)
        jumps = follows & self._jumps()
        self._unbroken = follows & ~jumps & self.placed  # The steps that show the Doppler.
        self.isolated = jumps & np.append(jumps[1:], False)  # Records with a jump on both sides.

    def _jumps(self) -> Mask:
        """The steps, up to each record, that no motion and no ionosphere can explain.

        No orbit or position goes into this, so it tells a receiver's fault from theirs.
        """
        steps_m = np.diff(self._paths_m, axis=0, prepend=0)
        tec = (steps_m[:, 0] - steps_m[:, 1]) / _metres_per_tecu(self._hz)
        too_fast = abs(steps_m[:, 0]) > _FASTEST_M_S * self._steps_s
        jumps: Mask = (abs(tec) > JUMP_TECU) | too_fast | (steps_m == 0).all(axis=1)
        return jumps

    def misses_m_s(self, satellite_km: Floats) -> Floats:
        """By how much the range rate misses the measured one, up to each record, or NaN.

        The oscillators add up to 34 m/s in the real samples. There the phase is counted against
        the nominal frequency, so a beacon's shift looks like motion. Either way of counting passes.
        """
        range_m = 1000 * np.linalg.norm(
            geometry.line_of_sight_km(self._place, satellite_km), axis=0
        )
        steps_m = np.diff(self._paths_m[:, 0] - range_m, prepend=np.nan)
        misses = steps_m / np.where(self._unbroken, self._steps_s, np.nan)
        nearest: Floats = np.minimum(abs(misses), abs(misses - shift_as_m_s(self._hz)))
        return nearest

    def orbit_miss_m_s(self, satellite_km: Floats) -> float:
        """One figure for how badly an orbit fits, or 0 if there is too little to judge by.

        A borrowed position may itself be wrong, so it counts only where there is no other.
        """
        misses = self.misses_m_s(satellite_km)
        misses[self.passes_at_odds(misses)[1]] = np.nan
        by_known = _quantile(misses[~self._borrowed], _ORBIT_QUANTILE)
        return by_known or _quantile(misses, _ORBIT_QUANTILE)

    def drop_wrong_sites(self, satellite_km: Floats) -> None:
        """Take a borrowed position away from each beacon whose Doppler does not fit it."""
        misses = self.misses_m_s(satellite_km)
        for code in np.unique(self.code[self._borrowed]):
            if _quantile(misses[self.code == code], _PASS_QUANTILE) > _GROSS_M_S:
                self.placed &= self.code != code

    def passes_at_odds(self, misses: Floats) -> tuple[Mask, Mask]:
        """The passes whose Doppler the geometry cannot explain, and records of a drifting phase.

        If one pass alone is at odds and several fit, the orbit is right. Unless the user gave its
        beacon's position, the phase is then at fault, and only in the records that miss.
        """
        firsts = np.flatnonzero(self._starts)
        medians = np.array([_quantile(it, _PASS_QUANTILE) for it in np.split(misses, firsts[1:])])
        at_odds = (medians > _GROSS_M_S)[np.cumsum(self._starts) - 1]
        is_alone = (medians > _GROSS_M_S).sum() == 1 and (medians > 0).sum() >= _PASSES_TO_JUDGE
        drifting = at_odds & is_alone & ~self._from_sinex & ~self._borrowed
        return at_odds & ~drifting, drifting & (misses > _GROSS_M_S)

    def rows(self, chosen: Mask, satellite_km: Floats) -> Rows:
        """The chosen records, rounded as the product writes them."""
        place = [each[chosen] for each in self._place]
        elevation, azimuth, lat, lon = geometry.look_angles_deg(place, satellite_km[chosen])
        up = np.sin(np.radians(elevation))
        path1, path2 = self._paths_m[chosen].T
        antennas_m = self._antenna_m[chosen] + self._found.satellite.antenna_m
        tec = (path1 - path2 + antennas_m * up) / _metres_per_tecu(self._hz[chosen])
        rows = np.zeros(len(tec), ROW)
        rows["beacon"] = self.code[chosen]
        rows["epoch"] = _in_ticks(self._found.epoch[chosen])
        rows["lost_lock"] = self._found.lost_lock[chosen]
        # Adding 0 turns -0.0 into 0.0.
        rows["stec"] = np.round(-tec, 2) + 0  # CAS's sign is the opposite of the true one.
        rows["elevation"] = np.round(elevation, 4) + 0
        rows["azimuth"] = np.rint(azimuth * 100) % 36_000 / 100
        rows["lat"], rows["lon"] = np.round([lat, lon], 2) + 0
        return rows


class _ChosenOrbit:
    """The satellite's position at each record: from SP3 where that fits, and else from elements.

    The measured Doppler chooses among the SP3 orbits, so no table of their ids is needed.
    Raises FileRefusedError if nothing fits.
    """

    def __init__(self, file: str, found: PhaseRecords, signal: _Signal, orbits: Orbits) -> None:
        self.km = np.full((len(found.epoch), 3), np.nan)
        self.covered = np.zeros(len(found.epoch), np.bool_)
        self.kinds: set[str] = set()
        self.warnings: list[str] = []
        self.simulated = False
        self.used = Orbits()
        self._misfits: list[tuple[float, str]] = []
        epochs, index = np.unique(found.epoch, return_inverse=True)
        midnight = int(epochs[0]) // DAY * DAY
        day = midnight - _HOUR, max(midnight + DAY, int(epochs[-1])) + _LONGEST_FILE
        fits = []
        for name, track in orbits.tracks.items():
            km = track.positions_km(epochs)[index]
            if np.isfinite(km).any():
                fits.append((signal.orbit_miss_m_s(km), name, km))
        # Where the Doppler is too scant to judge by, only a sole orbit can be the right one.
        if judged := [each for each in fits if each[0] or len(fits) == 1]:
            miss, name, km = min(judged)
            if self._take(km, miss, "SP3"):
                self.used.tracks[name] = orbits.tracks[name].between(*day)
                self.simulated = orbits.tracks[name].simulated
        elements = orbits.elements_of(found.satellite)
        if elements and not self.covered.all():
            age_days = elements.age_days(found.epoch[~self.covered])
            age = f"{age_days:.1f} days from the data"
            km = elements.positions_km(epochs)[index]
            if self._take(km, signal.orbit_miss_m_s(km), "two-line elements", f" ({age})"):
                self.used.elements[found.satellite.catalogue] = elements.between(*day)
                self.simulated |= elements.simulated
                if age_days > _STALE_DAYS:
                    self.warnings.append(
                        f"the elements are over a week old ({age}), so elevations may be over "
                        "0.3 degrees off; give nearer ones with --orbit"
                    )
        if not self.covered.any():
            raise FileRefusedError(file, self._refusal(found, orbits))

    def _take(self, km: Floats, miss_m_s: float, kind: str, detail: str = "") -> bool:
        """Use these positions where there are none yet, unless they miss the Doppler."""
        if miss_m_s > _GROSS_M_S:
            self._misfits.append((miss_m_s, kind + detail))
            return False
        new = ~self.covered & np.isfinite(km).all(axis=1)
        self.km[new] = km[new]
        self.covered |= new
        self.kinds.add(kind)
        return True

    def _refusal(self, found: PhaseRecords, orbits: Orbits) -> str:
        name, cure = found.satellite.name, "give the right one with --orbit"
        if not self._misfits:
            others = [it.name for it in SATELLITES.values() if it.catalogue in orbits.elements]
            if others and name not in others:
                cure = f"the elements are those of {', '.join(others)}, so {cure}"
            return f"no orbit of {name} covers its data, {_times(found.epoch)}; {cure}"
        miss, kind = min(self._misfits)
        return (
            f"the orbit from {kind} misses the measured Doppler by {miss:,.0f} m/s, so it is not "
            f"that of {name} at this time; {cure}"
        )


def _quantile(misses: Floats, share: float) -> float:
    """A quantile of those that are known, or 0 if they are too few to judge by."""
    known = np.sort(misses[np.isfinite(misses)])
    return float(known[int(len(known) * share)]) if len(known) >= _STEPS_TO_JUDGE else 0.0


def _unplaced(found: PhaseRecords, signal: _Signal) -> list[DroppedRows]:
    """A loss for each beacon that has records, and no position."""
    counts = np.bincount(found.station[~signal.placed & ~signal.skipped])
    return [
        DroppedRows(
            "no_position",
            f"the beacon {station.code}, {excerpt(station.name)}, has no position; give a SINEX "
            f"file that has it with --sinex, or do without it by --skip-beacon {station.code}",
            int(count),
        )
        for station, count in zip(found.stations, counts, strict=False)
        if count
    ]


def _in_ticks(epochs: Integers) -> Integers:
    return (epochs + _TICK // 2) // _TICK * _TICK


def _times(epochs: Integers) -> str:
    first, last = (gpstime.to_gpst(int(each)) for each in (epochs.min(), epochs.max()))
    return f"{first:%F %T} to {last:%F %T} GPS time"
