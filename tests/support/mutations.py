"""Seeded files that are mostly sound, with every kind of odd line among the usual ones."""

import random

from tests.support.files import HEAD, simulated

NUMBERS = """
    0 -0 -0.00 0.0 5. .5 -.5 . - -. +1.5 1e1 1E-2 1_0 nan inf 1.2.3 --1 1-2 0x1 007.5
    90 90.01 -10 -10.01 -90.0 180 180.01 -180 -180.5 235.47 359.9999999 360 360.01 -0.0000001
    12345678 123456789 1234567.8 12345678.1234567 123456789.1 1.12345678 0.30000000000000004
    999999999999999 1000000000000000 1000000000000001 9999999999999999 1,5 ***** "7" \u0663 \u22121
"""
TIMES = """
    00:00:00 23:59:59.999999 23:59:59.9999999 24:00:00 24:00:01 00:59:60.00 00:60:00 00:00:61
    0:10:00 00:1:00 00:10:0 00:10:5.5 00:10:005 00:10:05. 00:10:05,5 00-10-05 00:10 00:10:05.5x
    00:10:0512 01:00:00.000001 00:59:59.99 22:59:59 00;10:05 0a:10:05
"""
DAYS = ["2024/12/13", "2024/12/15", "2024-12-14", "2024/12/32", "14/12/2024", "2025/12/14"]
BEACONS = ["L101", "l101", "L1", "G101", "L1011", "341", "341.0", "0341", "-1"]
BLANKS = [" ", "  \t", "\xa0", "\x0b", "\x1c", "\0", "\x1b", "\u2003", "", "\t\t", ",", " " * 200]
LINES = ["", " ", "# note", HEAD[0], HEAD[4], "1", "x " * 16, "\x1a", "é" * 9]


def no_line_is_usual(*_):
    """In place of `blocks.read_usual_lines`, it sends every line down the careful path."""
    yield
    return []


def _number(chance):
    value = chance.choice([1, 100, 400, 1e6, 1e9]) * chance.uniform(-1, 1)
    return chance.choice([f"{value:.{chance.randrange(10)}f}", chance.choice(NUMBERS.split())])


def _spoilt(row, chance):
    cells = row.split("\t")
    match chance.randrange(9):
        case 0 | 1 | 2:
            cells[chance.randrange(3, 13)] = _number(chance)
        case 3:
            column = chance.choice([0, 0, 13])
            day, time = cells[column].split()
            day, time = chance.choice([day, day, *DAYS]), chance.choice([time, *TIMES.split()])
            cells[column] = day + chance.choice("   T") + time
        case 4:
            cells[chance.randrange(1, 3)] = chance.choice(BEACONS)
        case 5:
            cells[chance.randrange(14)] += chance.choice(BLANKS)
        case 6:
            return [row.replace("\t", chance.choice(BLANKS), chance.choice([1, 13]))]
        case 7:
            return [chance.choice([row, *LINES]), row]
        case 8:
            at = chance.randrange(len(row))
            return [row[:at] + chance.choice('0123456789.-:/ \t"Tx') + row[at + 1 :]]
    return [*chance.choice([[], [row]]), "\t".join(cells)]


def mutated_file(seed, rows=300):
    """Text for `name_of(OLD_DAY)`. The columns' order and separator, and the rows' order, vary."""
    chance = random.Random(seed)
    source = simulated().rows(4 * 3600)
    first = chance.randrange(len(source) - rows)
    share = chance.choice([0, 0.02, 0.3, 0.9])
    lines = [
        line
        for row in source[first : first + rows]
        for line in (_spoilt(row, chance) if chance.random() < share else [row])
    ]
    if chance.random() < 0.2:
        chance.shuffle(lines)
    order = list(range(14))
    if chance.random() < 0.4:
        order += [14] * chance.randrange(2)
        chance.shuffle(order)
    separator = chance.choice(["\t", "\t", " ", "    ", ",", ";"])

    def laid_out(line, extra):
        cells = [*line.split("\t"), extra]
        return separator.join(cells[i] for i in order) if len(cells) == 15 else line

    body = [laid_out(line, chance.choice(["a", "b_1", "-"])) for line in [source[first], *lines]]
    return "\n".join([*HEAD[:5], laid_out(HEAD[5], "Note"), *body, ""])
