"""The columns of the tables, in their order. A new column goes last."""

from typing import Literal, NamedTuple

Kind = Literal["record", "arc"]
KINDS: tuple[Kind, ...] = ("record", "arc")
HistoryKind = Literal["file", "alert"]  # What the daemon did, which files on disk do not have.
TableKind = Literal[Kind, "activity", HistoryKind]  # Activity is made from arcs as it is read.
TABLE_KINDS: tuple[TableKind, ...] = (*KINDS, "activity", "file", "alert")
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
# It changes with the files of earlier days, so it is worked out when a table is read.
IRREGULARITY_RATIO = Column("irregularity_ratio", "number")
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
        IRREGULARITY_RATIO,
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
        *_plain("number", "tec_ratio_north", "tec_ratio_south"),
    ],
    "file": [
        *_plain("utc", "time_utc"),
        *_plain("text", "day", "product", "satellite", "name", "source", "outcome", "problem"),
        *_plain("integer", "records", "rejected", "duplicates", "arcs"),
        *_plain("integer", "published_records", "revisions", "retractions"),
        *_plain("utc", "newest_utc"),
        *_measured("second", "s", "detection_latency", "commit_latency", "data_age"),
        *_plain("text", "coverage"),
        *_plain("boolean", "archival", "simulated"),
        *_plain("text", "producer"),
    ],
    "alert": [
        *_plain("utc", "start_utc", "end_utc", "fired_utc", "resolved_utc"),
        *_plain("text", "kind", "key", "satellite", "severity", "state"),
        *_plain("number", "value"),
        *_plain("text", "summary", "resolution", "explained_by"),
        *_plain("boolean", "expired", "archival", "simulated"),
    ],
}
STORED_COLUMNS = {  # Those that a dataset's files have.
    kind: [each for each in COLUMNS[kind] if each != IRREGULARITY_RATIO] for kind in KINDS
}
TIME_COLUMN: dict[TableKind, str] = {
    "record": "time_utc",
    "arc": "start_utc",
    "activity": "time_utc",
}
DESCRIPTIONS = {
    "time_utc": "When a record was measured, a reading's three hours ended, or a version came.",
    "epoch_gpst": "When it was measured, in GPS time, as the file gives it.",
    "start_utc": "The time of an arc's first record, or when an alert's trouble began.",
    "end_utc": "The time of an arc's last record, or when an alert's trouble ended.",
    "arc": "The arc's id: product, satellite, day, PRN, SAT_ID and reference epoch.",
    "revision": "The arc's revision, from 1. It rises when the stream corrects the arc.",
    "product": "NRT (near real time) or FIN (final).",
    "satellite": "The satellite's three characters, such as H2C.",
    "prn": "The beacon's label, such as L152.",
    "sat_id": "The file's SAT_ID column.",
    "count": "How many records the arc has.",
    "stec_tecu": "Slant TEC, with an arbitrary offset for each arc. A TECU is 1e16 electrons/m^2.",
    "dstec_tecu": "Slant TEC minus that at the arc's reference epoch, in CAS's sign.",
    "dstec_min_tecu": "The arc's least dSTEC, without dstec_mismatch or cut_off rows.",
    "dstec_max_tecu": "The arc's greatest dSTEC, without dstec_mismatch or cut_off rows.",
    "elevation_deg": "The satellite's elevation, seen from the beacon.",
    "azimuth_deg": "The satellite's azimuth, clockwise from north.",
    "ipp_lat_deg": "The geocentric latitude of the pierce point, at a height of 450 km.",
    "ipp_lon_deg": "The longitude of the pierce point, from -180 to 180.",
    "reference_epoch_gpst": "The time of the arc's highest elevation, in GPS time.",
    "reference_elevation_deg": "The elevation at the reference epoch.",
    "reference_azimuth_deg": "The azimuth at the reference epoch.",
    "reference_ipp_lat_deg": "The pierce point's latitude at the reference epoch.",
    "reference_ipp_lon_deg": "The pierce point's longitude at the reference epoch.",
    "flags": "Doubts about the values, separated by spaces.",
    "simulated": "Whether the data is simulated.",
    "site_name": "The known site within 50 km of the beacon, if there is one.",
    "site_lat_deg": "The beacon's geodetic latitude, found from the arc's geometry.",
    "site_lon_deg": "The beacon's longitude, found from the arc's geometry.",
    "site": "The site's name, or else its position in whole degrees, such as 12S 77W.",
    "rot_mean_tecu_per_min": "The mean rate of TEC, in CAS's sign.",
    "roti_tecu_per_min": "The standard deviation of the rate of TEC.",
    "irregularity_tecu_per_min": "The scatter of the rate of TEC about its smooth trend.",
    "irregularity_ratio": "Irregularity over the site's usual level, from the 14 days before.",
    "local_time_h": "Mean solar time at the pierce point. An arc's is at its reference epoch.",
    "magnetic_lat_deg": "The pierce point's magnetic latitude. An arc's is at its reference epoch.",
    "producer": "CAS, or DRV for data that is derived from DORIS RINEX and is not CAS's.",
    "zone": "The zone of magnetic latitude: extratropical, high, middle or equatorial.",
    "activity": "The zone's irregularity, as a multiple of its sites' usual levels.",
    "level": "quiet (no unusual irregularity, whatever Kp is), active, storm or unknown.",
    "arcs": "How many arcs a reading pools, or a version holds.",
    "sites": "The sites with the highest ratios, separated by semicolons.",
    "tec_ratio_north": "Northern vertical TEC in 12 h, over the usual. Only in extratropical.",
    "tec_ratio_south": "Southern vertical TEC in 12 h, over the usual. Only in extratropical.",
    "day": "The day in the file's name, such as 2025-09-22.",
    "name": "The file's name.",
    "source": "The drop folder or the archive that the version came from.",
    "outcome": "accepted, unchanged, unfinished, stale or refused, as in the file message.",
    "problem": "Why the version is refused, stale or unfinished.",
    "records": "How many records the version holds.",
    "rejected": "How many of its rows were rejected.",
    "duplicates": "How many of its rows repeat another.",
    "published_records": "How many records it added to the stream, with those of revised arcs.",
    "revisions": "How many arcs it revised.",
    "retractions": "How many arcs it retracted.",
    "newest_utc": "The time of its newest record.",
    "detection_latency_s": "From the file's modification until the daemon saw it.",
    "commit_latency_s": "From then until the version's last batch was sent.",
    "data_age_s": "The age of its newest record at that moment.",
    "coverage": "The stretches of time with data, as START/END. Only a file's last row has it.",
    "archival": "Whether it is about old data, or is an alert that was held back.",
    "fired_utc": "When the alert fired. Null if that message expired before it was read.",
    "resolved_utc": "When the alert resolved.",
    "kind": "The alert's kind, such as data_gap.",
    "key": "What the alert is about, such as H2C.",
    "severity": "critical, warning or info.",
    "state": "firing, resolved, or unknown if its resolution expired before a dataset got it.",
    "value": "The figure that the alert's rule judged when it fired. The kind sets the unit.",
    "summary": "The alert's sentence when it fired.",
    "resolution": "Its sentence when it resolved.",
    "explained_by": "The alert that held this one back, as kind.key.",
    "expired": "Whether it resolved although its trouble had not ended.",
}
