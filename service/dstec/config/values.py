"""The kinds of value that a setting can have."""

from typing import Annotated

from msgspec import Meta, Struct


class Seconds(float):
    """A duration. It is written as "90s", "40m", "6h" or "14d"."""


class Period(Seconds):
    """A duration that must be more than zero."""


class AutoPeriod(Seconds):
    """A period, or "auto" to have it worked out, which is held as zero."""


class Size(int):
    """Bytes. It is written as a number, or as "500MB", "10GB" or "8GiB"."""


class _EmptyDefault(tuple[str, ...]):
    """An empty list that is not the same object as `()`."""


# A setting counts as given when its value is not its default's own object, even if the two are
# equal. Python has only one `()`, so a list whose default is empty uses this in its place.
NO_ITEMS: tuple[str, ...] = _EmptyDefault()

MINUTE, HOUR, DAY = 60, 3600, 86_400

Days = Annotated[int, Meta(ge=0, le=3660)]
Share = Annotated[float, Meta(ge=0, le=1)]


class Section(Struct, frozen=True, kw_only=True):
    """A table of the config file, such as [nats]. Its fields are the settings."""
