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


_UNITS = {"tecu": "TECU", "tecu_per_min": "TECU/min", "deg": "degree", "h": "hour", "s": "second"}
# A column that has no unit, and is neither a time nor named here, is text.
_UNITLESS: dict[Form, str] = {
    "integer": "revision sat_id count arcs records rejected duplicates published_records "
    "revisions retractions",
    "number": "irregularity_ratio activity tec_ratio_north tec_ratio_south value",
    "boolean": "simulated archival expired",
}
_NAMES: dict[TableKind, str] = {
    "record": """
        time_utc epoch_gpst arc revision product satellite prn sat_id stec_tecu dstec_tecu
        elevation_deg azimuth_deg ipp_lat_deg ipp_lon_deg reference_epoch_gpst
        reference_elevation_deg reference_azimuth_deg reference_ipp_lat_deg reference_ipp_lon_deg
        flags simulated site_name site_lat_deg site_lon_deg site irregularity_tecu_per_min
        local_time_h magnetic_lat_deg producer
    """,
    "arc": """
        start_utc end_utc arc revision product satellite prn sat_id count site_name site_lat_deg
        site_lon_deg dstec_min_tecu dstec_max_tecu rot_mean_tecu_per_min roti_tecu_per_min
        reference_epoch_gpst reference_elevation_deg reference_azimuth_deg reference_ipp_lat_deg
        reference_ipp_lon_deg flags simulated irregularity_tecu_per_min site local_time_h
        magnetic_lat_deg producer irregularity_ratio
    """,
    "activity": """
        time_utc zone activity level arcs sites simulated producer tec_ratio_north tec_ratio_south
    """,
    "file": """
        time_utc day product satellite name source outcome problem records rejected duplicates arcs
        published_records revisions retractions newest_utc detection_latency_s commit_latency_s
        data_age_s coverage archival simulated producer
    """,
    "alert": """
        start_utc end_utc fired_utc resolved_utc kind key satellite severity state value summary
        resolution explained_by expired archival simulated
    """,
}


def _column(name: str) -> Column:
    for ending, unit in _UNITS.items():
        if name.endswith(f"_{ending}"):
            return Column(name, "number", unit)
    if name.endswith(("_utc", "_gpst")):
        return Column(name, "utc" if name.endswith("_utc") else "gpst")
    return Column(name, next((it for it in _UNITLESS if name in _UNITLESS[it].split()), "text"))


COLUMNS = {kind: list(map(_column, names.split())) for kind, names in _NAMES.items()}
# It changes with the files of earlier days, so it is worked out when a table is read.
IRREGULARITY_RATIO = _column("irregularity_ratio")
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
