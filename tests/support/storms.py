"""Small simulated days with storms in them, for tests of activity."""

from datetime import timedelta
from functools import cache

import numpy as np

from dstec.extras.simulator.day import SimulatedDay, _frame, smooth_vtec
from tests.support.files import name_of, packed, put


@cache
def stormy(day, storm=(0, 0), until_h=24):
    """A day of high passes, eight times as irregular as usual between the hours of `storm`."""

    def structure(unix_s, lat, lon):
        hour = unix_s % 86_400 / 3600
        noise = np.random.default_rng(day.toordinal()).normal(0, 0.4, len(unix_s))
        return noise * ((storm[0] < hour) & (hour < storm[1]))

    source = SimulatedDay("JA3", day, sparse=True, cut_off_deg=30, structure=structure)
    for each in source.passes:  # Ninety seconds are enough for an irregularity.
        first = max(0, len(each.seconds) // 2 - 5)
        each.seconds, each.values = (
            each.seconds[first : first + 10],
            each.values[first : first + 10],
        )
    return packed(source.text(source.rows(until_h * 3600), marked=False))


@cache
def whole_passes(day, depleted=False):
    """A day of mid-latitude passes that give vertical TEC. The north may have lost most of it."""
    source = SimulatedDay("JA3", day, sparse=True, structure=lambda *at: depleted * depletion(*at))
    source.passes = [
        each
        for each in source.passes
        if each.values[:, 1].max() > 35 and 15 < abs(each.values[:, 3].mean()) < 65
    ]
    return packed(source.text(marked=False))


def depletion(unix_s, lat, lon):
    """The loss of 60% of the electrons north of the tropics, as after a storm. TECU, below 0."""
    _, magnetic = _frame(unix_s, lat, lon)
    return -0.6 * np.clip(magnetic / 15, 0, 1) * smooth_vtec(unix_s, lat, lon)


def put_day(folder, day, storm=(0, 0), until_h=24, product="NRT"):
    return put(folder, name_of(day, "JA3", product), stormy(day, storm, until_h))


def days_from(first, count):
    return [first + timedelta(number) for number in range(count)]
