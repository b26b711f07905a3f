"""Very small files, made of five-row passes that are named by the minute at which they start."""

from datetime import date, datetime, time, timedelta

from tests.support.files import text_of

DAY = date(2025, 9, 22)


def pass_at(minute, day=DAY, rows=5, offset=0.0, prn="L101"):
    """A setting pass. `offset` is added to its STEC, as a reprocessing might."""
    start = datetime.combine(day, time()) + timedelta(minutes=minute)
    return [
        f"{start + timedelta(seconds=10 * row):%Y/%m/%d %T}.00\t{prn}\t7\t{50 + offset + row:.2f}"
        f"\t{row:.2f}\t{40 - row:.2f}\t10.00\t{row:.2f}\t5.00"
        f"\t40.00\t10.00\t0.00\t5.00\t{start:%Y/%m/%d %T}.00"
        for row in range(rows)
    ]


def passes(*minutes, **how):
    return text_of([row for minute in minutes for row in pass_at(minute, **how)])
