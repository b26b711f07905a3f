"""The columns of the tables, in their order. A new column goes last."""

from typing import Literal, NamedTuple

Kind = Literal["record", "arc"]
KINDS: tuple[Kind, ...] = ("record", "arc")
TableKind = Literal[Kind, "activity"]  # Activity is made from arcs, and no dataset stores it.
TABLE_KINDS: tuple[TableKind, ...] = (*KINDS, "activity")
Form = Literal["text", "integer", "number", "boolean", "utc", "gpst"]
ANGLES = ("elevation", "azimuth", "ipp_lat", "ipp_lon")


class Column(NamedTuple):
    """The name ends in the unit, so that the unit survives any tool."""

    name: str
    form: Form
    unit: str | None = None


def _plain(form: Form, *names: str) -> list[Column]:
    return [Column(name, form) for name in names]


def _measured(unit: str, suffix: str, *names: str) -> list[Column]:
    return [Column(f"{name}_{suffix}", "number", unit) for name in names]


_IDENTITY = [
    *_plain("text", "arc"),
    *_plain("integer", "revision"),
    *_plain("text", "product", "satellite", "prn"),
    *_plain("integer", "sat_id"),
]
_SITE = [*_plain("text", "site_name"), *_measured("degree", "deg", "site_lat", "site_lon")]
_REFERENCE_AND_FLAGS = [
    *_plain("gpst", "reference_epoch_gpst"),
    *_measured("degree", "deg", *(f"reference_{angle}" for angle in ANGLES)),
    *_plain("text", "flags"),
    *_plain("boolean", "simulated"),
]
_SOLAR_AND_MAGNETIC = [
    *_measured("hour", "h", "local_time"),
    *_measured("degree", "deg", "magnetic_lat"),
]
COLUMNS: dict[TableKind, list[Column]] = {
    "record": [
        *_plain("utc", "time_utc"),
        *_plain("gpst", "epoch_gpst"),
        *_IDENTITY,
        *_measured("TECU", "tecu", "stec", "dstec"),
        *_measured("degree", "deg", *ANGLES),
        *_REFERENCE_AND_FLAGS,
        *_SITE,
        *_plain("text", "site"),
        *_measured("TECU/min", "tecu_per_min", "irregularity"),
        *_SOLAR_AND_MAGNETIC,
        *_plain("text", "producer"),
    ],
    "arc": [
        *_plain("utc", "start_utc", "end_utc"),
        *_IDENTITY,
        *_plain("integer", "count"),
        *_SITE,
        *_measured("TECU", "tecu", "dstec_min", "dstec_max"),
        *_measured("TECU/min", "tecu_per_min", "rot_mean", "roti"),
        *_REFERENCE_AND_FLAGS,
        *_measured("TECU/min", "tecu_per_min", "irregularity"),
        *_plain("text", "site"),
        *_SOLAR_AND_MAGNETIC,
        *_plain("text", "producer"),
    ],
    "activity": [
        *_plain("utc", "time_utc"),
        *_plain("text", "zone"),
        *_plain("number", "activity"),
        *_plain("text", "level"),
        *_plain("integer", "arcs"),
        *_plain("text", "sites"),
        *_plain("boolean", "simulated"),
        *_plain("text", "producer"),
    ],
}
TIME_COLUMN: dict[TableKind, str] = {
    "record": "time_utc",
    "arc": "start_utc",
    "activity": "time_utc",
}
