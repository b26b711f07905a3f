"""What a seed makes: an archive's habits, a daemon's settings, and a list of events."""

import random
from datetime import UTC, date, datetime, timedelta

from msgspec import Struct
from msgspec.structs import replace

MINUTE, HOUR, DAY = 60, 3600, 86_400
SATELLITES = ("CS2", "H2C", "H2D", "JA3", "S3A", "S3B", "S6A", "SRL", "SWO")

# These spoil the files of some days as they are delivered.
FILE_FAULTS = ("skipped", "delayed", "short", "holed", "corrupt", "cut", "frozen", "garbled")
FAULTS = (*FILE_FAULTS, "stall", "slip", "retired", "spoilt", "dead_link", "outage", "long_stop")
HARMLESS = ("reprocessed", "deleted", "launched", "stop", "kill", "restart")

_QUIET_END_DAYS = 16


class Event(Struct, frozen=True, omit_defaults=True):
    """One thing that happens. `timeline.py` says what each kind does with these fields."""

    kind: str
    day: float  # Counted from the history's first midnight.
    days: float = 1
    satellites: tuple[str, ...] = ()
    product: str = "NRT"
    after: float = 0  # Days until a file is mended, or by which it is late. 0 is never.
    back: int = 0  # The age of the first day that it touches.


class History(Struct, frozen=True):
    """All that decides a run. The daemon first starts at `start_h` on `first_day`."""

    seed: int
    first_day: date
    days: int
    lags_h: dict[str, float]  # By satellite: the age of NRT data when it is delivered.
    every_h: int = 24  # An NRT file grows by this many hours at a time.
    fin_lag_days: int = 0  # With 0, there are no FIN files.
    fin_every_days: int = 1
    start_h: float = 10
    poll_h: float = 2
    fin_poll_h: float = 4
    nrt_days: int = 3
    fin_days: int = 10
    catch_up_days: int = 60
    replicas: int = 1
    events: tuple[Event, ...] = ()

    def time(self, day):
        """The Unix time of a day that is counted from the first."""
        return datetime(*self.first_day.timetuple()[:3], tzinfo=UTC).timestamp() + day * DAY

    def date(self, day):
        return self.first_day + timedelta(day // 1)

    @property
    def start(self):
        return self.time(self.start_h / 24)

    @property
    def products(self):
        return ("NRT", "FIN") if self.fin_lag_days else ("NRT",)


def history_of(seed):
    """A fifth of the histories have no fault. In a quarter of the rest, faults may overlap."""
    chance = random.Random(seed)
    days = chance.randint(120, 160)
    every_h = chance.choices([24, 12, 6, 4, 2], [40, 4, 2, 1.5, 0.3])[0]
    # What takes long to simulate is rare, and seldom comes together.
    count = chance.choices(
        [1, 2, 3, 4, 9], [8, 7, 4, 1, 0.3] if every_h == 24 else [6, 3, 1, 0, 0]
    )[0]
    has_fin = chance.random() < (0.3 if every_h == 24 else 0.1)
    usual_lag_h = chance.choice([0.5, 3, 9, 30, 110])
    poll_h = min(every_h / 4, chance.choice([3, 6, 6, 6, 8, 8]))
    year_end = date(chance.choice([2023, 2024, 2024, 2024]), 12, 31)
    habits = {
        "seed": seed,
        "first_day": year_end - timedelta(chance.randint(0, days - 10)),
        "days": days,
        "lags_h": {
            name: round(usual_lag_h + chance.uniform(0, 2) + 20 * (chance.random() < 0.15), 1)
            for name in sorted(chance.sample(SATELLITES, count))
        },
        "every_h": every_h,
        "fin_lag_days": chance.choice([9, 20]) * has_fin,
        "fin_every_days": chance.choice([1, 7]),
        "start_h": round(chance.uniform(0, 24), 1),
        "poll_h": poll_h,
        "fin_poll_h": max(poll_h, chance.choice([4, 12, 12, 12])),
        "nrt_days": chance.choice([2, 3, 3]),
        "fin_days": chance.choice([5, 5, 10, 10, 30]),
        "catch_up_days": chance.choice([10, 20, 60]),
        "replicas": 1 + (chance.random() < 0.2),
    }
    plain = History(**habits)
    events = [_harmless(chance, plain) for _ in range(chance.randint(3, 10))]
    if chance.random() > 0.2:
        events += _faults(chance, plain, overlapping=chance.random() < 0.25)
    return History(**habits, events=tuple(sorted(events, key=lambda event: event.day)))


def _some(chance, history, spare=0):
    """One satellite, some or all, but for `spare` that go on."""
    names = list(history.lags_h)[spare:]
    count = chance.choice([1, len(names), chance.randint(0, len(names))])
    return tuple(sorted(chance.sample(names, min(len(names), max(1, count)))))


def _harmless(chance, history):
    kind = chance.choices(HARMLESS, [4, 2, 0.5, 1, 1, 2])[0]
    day = round(chance.uniform(2, history.days - 9), 2)
    if kind in ("stop", "kill", "restart"):
        return Event(kind, day, chance.choice([0.01, 0.3, 2, 6]))
    if kind == "launched":
        return Event(kind, day // 1, satellites=_some(chance, history, spare=1)[:1])
    back = chance.choice([chance.randint(2, 12), chance.randint(2, int(day) + 2), int(day)])
    product = chance.choice(history.products)
    return Event(kind, day, chance.randint(1, 4), _some(chance, history), product, back=back)


def _faults(chance, history, overlapping):
    if chance.random() < 0.15:  # It had stopped before anyone looked.
        yield Event("retired", -chance.randint(1, 5), 0, _some(chance, history, spare=1)[:1])
    day = chance.uniform(8, 20)
    while True:
        event = _fault(chance, history, round(day, 2))
        if overlapping and event.kind in FILE_FAULTS:  # Another on its middle day would split it.
            event = replace(event, days=1)
        day += event.days + event.after + max(history.lags_h.values()) / 24
        if day > history.days - _QUIET_END_DAYS - history.fin_lag_days * (event.kind == "retired"):
            return
        yield event
        # A slip would part a later fault's files by days, and so make two faults of it.
        overlaps = overlapping and event.kind != "slip"
        day = event.day + chance.uniform(0, 12) if overlaps else day + chance.uniform(9, 14)


def _fault(chance, history, day):
    kind = chance.choice(FAULTS)
    hit, product = _some(chance, history), chance.choice(["NRT", *history.products])
    after = round(chance.uniform(1.2, 6), 2)
    match kind:
        case "outage":
            return Event(kind, day, chance.choice([0.6, 1.7, 5, 12]))
        case "long_stop":
            return Event(kind, day, history.catch_up_days + chance.randint(4, 20))
        case "dead_link":
            return Event(kind, day, after, back=chance.randint(0, int(day)))
        case "spoilt":
            return Event(kind, day, 1, hit, product, after, back=chance.randint(2, int(day)))
        case "retired":
            return Event(kind, day, 0, _some(chance, history, spare=1)[:1])
        case "stall":
            return Event(kind, day, after if product == "NRT" else after + 22, hit, product)
        case "slip":
            return Event(kind, day, chance.randint(8, 25), hit, after=after)
    never = kind == "skipped" or (kind in ("short", "holed", "frozen") and chance.random() < 0.3)
    days = chance.randint(1, 3) if product == "NRT" else 1
    if kind == "short" and history.every_h < 24:  # Data flows between two such days.
        days = 1
    return Event(kind, day // 1, days, hit, product, 0 if never else after)
