"""Every public message. `dstec schema` is generated from these types.

Fields that name a kind, a flag or a reason are plain strings and not enumerations, so that an
older client can read a value added later.
"""

from datetime import date, datetime
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

STORM_ZONE = "extratropical"  # The zone of `Activity` that tells of storms.


def _in(unit: str, description: str) -> Meta:
    return Meta(description=description, extra_json_schema={"x-unit": unit})


def _is(description: str) -> Meta:
    return Meta(description=description)


Utc = Annotated[datetime, Meta(tz=True, extra_json_schema={"x-time-scale": "UTC"})]
Gpst = Annotated[
    datetime,
    Meta(
        tz=False,
        description="GPS time, in ISO 8601 with no zone.",
        extra_json_schema={"x-time-scale": "GPST"},
    ),
]
ArcId = Annotated[str, _is("Product, satellite, day, PRN, SAT_ID and Max_Epoch, joined by '_'.")]
Revision = Annotated[int, _is("From 1. The highest revision of an arc replaces all others.")]
Product = Annotated[str, _is("NRT (near real time) or FIN (final).")]
Producer = Annotated[str, _is("Who made the data: CAS, or DRV for `dstec derive`.")]
Satellite = Annotated[str, _is("The three characters in the file name, such as H2C.")]
Prn = Annotated[str, _is("The PRN column: the beacon's label, such as L152.")]
SatId = Annotated[int, _is("The SAT_ID column.")]
Stec = Annotated[float, _in("TECU", "Slant TEC, with an arbitrary phase offset.")]
Dstec = Annotated[float, _in("TECU", "STEC minus the STEC at the reference epoch, in CAS's sign.")]
Elevation = Annotated[float, _in("degree", "Of the satellite, seen from the beacon.")]
Azimuth = Annotated[float, _in("degree", "Of the satellite, 0 to 360, clockwise from north.")]
IppLat = Annotated[float, _in("degree", "Geocentric latitude of the pierce point at 450 km.")]
IppLon = Annotated[float, _in("degree", "Longitude of the pierce point, -180 to 180.")]
RowFlags = Annotated[
    tuple[str, ...],
    _is(
        "Doubts: dstec_mismatch, reference_mismatch, above_max_elevation, stec_jump, "
        "future_epoch, cut_off."
    ),
]
Residual = Annotated[float | None, _in("TECU", "Of sign * dSTEC - model. Null with no rows.")]
FittedRms = Annotated[
    float | None,
    _in("TECU", "RMS left by a scale and an offset for each satellite. Null with no fit."),
]
Skill = Annotated[
    float | None, _is("1 - fitted_rms over that of a flat ionosphere. Null with no fit.")
]
Irregularity = Annotated[
    float | None,
    _in("TECU/min", "Scatter of the rate of TEC about its smooth trend. Null with too few rows."),
]
TecRatio = Annotated[
    float | None,
    _is(
        "Vertical TEC in that hemisphere over 12 h, as a multiple of the usual. "
        "Only in extratropical, and null with too little data."
    ),
]
Archival = Annotated[bool, _is("About a backfill, or a day before the live window.")]


class Envelope(Struct, tag_field="type", frozen=True, kw_only=True):
    """The fields that every message has."""

    schema: Annotated[int, _is("The version of the messages' form.")] = 1
    simulated: Annotated[bool, _is("True throughout a stream of simulated data.")] = False


class Reference(Struct, frozen=True, gc=False):
    """The arc's reference epoch (Max_Epoch) and the geometry that the file gives for it."""

    epoch_gpst: Gpst
    elevation: Elevation
    azimuth: Azimuth
    ipp_lat: IppLat
    ipp_lon: IppLon


class Record(Envelope, tag="record", frozen=True, gc=False):
    """One row of a file."""

    arc: ArcId
    revision: Revision
    product: Product
    satellite: Satellite
    prn: Prn
    sat_id: SatId
    epoch_gpst: Gpst
    time_utc: Annotated[Utc, _is("When it was measured.")]
    stec: Stec
    dstec: Dstec
    elevation: Elevation
    azimuth: Azimuth
    ipp_lat: IppLat
    ipp_lon: IppLon
    reference: Reference
    flags: RowFlags
    producer: Producer = "CAS"


class Span(Struct, frozen=True):
    """A stretch of time."""

    start: Annotated[Utc, _is("The record before.")]
    end: Annotated[Utc, _is("The record after.")]


class Site(Struct, frozen=True):
    """Where the beacon stands, found from the arc's own geometry."""

    lat: Annotated[float, _in("degree", "Geodetic latitude, WGS84.")]
    lon: Annotated[float, _in("degree", "Longitude, -180 to 180.")]
    name: Annotated[str | None, _is("The known site within 50 km, if there is one.")] = None


class Series(Struct, frozen=True):
    """An arc's records as columns of equal length, in time order."""

    offset: list[Annotated[float, _in("s", "Time since the arc's start.")]]
    stec: list[Stec]
    dstec: list[Dstec]
    elevation: list[Elevation]
    azimuth: list[Azimuth]
    ipp_lat: list[IppLat]
    ipp_lon: list[IppLon]
    flags: list[RowFlags]
    irregularity: Annotated[
        list[Irregularity], _is("Around each row. It may be empty in an old arc.")
    ] = []


class Arc(Envelope, tag="arc", frozen=True):
    """A completed arc. It follows its records, and comes again only if the arc changes."""

    arc: ArcId
    revision: Revision
    product: Product
    satellite: Satellite
    prn: Prn
    sat_id: SatId
    day: Annotated[date, _is("The day of the file that holds the arc.")]
    reference: Reference
    start: Annotated[Utc, _is("The time of its first record.")]
    end: Annotated[Utc, _is("The time of its last record.")]
    count: Annotated[int, _is("How many records the arc has.")]
    completed_by: Annotated[
        str,
        _is(
            "later_data (the file goes on over 120 s past its end; if unfinished, in time order), "
            "quiet (the file has not changed for arcs.quiet_after), or for a whole file: "
            "final (it is FIN), day_over, once (taken by run --once) or rolling (arcs.rolling)."
        ),
    ]
    dstec_min: Annotated[float | None, _in("TECU", "Without dstec_mismatch or cut_off rows.")]
    dstec_max: Annotated[float | None, _in("TECU", "Without dstec_mismatch or cut_off rows.")]
    gaps: Annotated[list[Span], _is("Steps of more than 15 s between two records.")]
    flags: Annotated[tuple[str, ...], _is("Its records' flags, reference_missing, inner_gap.")]
    site: Site | None
    site_problem: Annotated[str | None, _is("Why site is null: too_few_rows or no_fit.")]
    rot_mean: Annotated[float | None, _in("TECU/min", "Mean rate of TEC, in CAS's sign.")]
    roti: Annotated[float | None, _in("TECU/min", "Standard deviation of the rate of TEC.")]
    series: Series
    irregularity: Irregularity = None
    producer: Producer = "CAS"


class Retraction(Envelope, tag="retraction", frozen=True):
    """An arc that is no longer in its file."""

    arc: ArcId
    revision: Revision
    product: Product
    satellite: Satellite
    prn: Prn
    sat_id: SatId
    superseded_by: Annotated[str | None, _is("The arc that now holds the same pass.")]
    producer: Producer = "CAS"


class Published(Struct):
    """What went to the stream since the file's last file message."""

    records: Annotated[int, _is("Record messages.")] = 0
    arcs: Annotated[int, _is("Arc messages.")] = 0
    revisions: Annotated[int, _is("Arcs sent again as a new revision.")] = 0
    retractions: Annotated[int, _is("Retraction messages.")] = 0


class Latency(Struct, frozen=True):
    """How long a version took to arrive."""

    detection: Annotated[float | None, _in("s", "From modification to detection.")]
    commit: Annotated[float, _in("s", "From detection to sending the last batch.")]
    data_age: Annotated[float | None, _in("s", "Of the newest record, at that moment.")]


class File(Envelope, tag="file", frozen=True):
    """One version of a file has been taken."""

    name: Annotated[str, _is("The file's name.")]
    product: Product
    satellite: Satellite
    day: Annotated[date, _is("The day in its name.")]
    source: Annotated[str, _is("The drop folder or the archive that it came from.")]
    time_utc: Annotated[Utc, _is("When this message was made.")]
    outcome: Annotated[
        str,
        _is(
            "accepted, unchanged (new bytes with the same values), unfinished (it stopped growing "
            "before it was whole), stale (passed over) or refused (it cannot be read)."
        ),
    ]
    problem: Annotated[str | None, _is("Why it is refused, stale or unfinished.")]
    archival: Archival
    header: Annotated[dict[str, str], _is("The keys and values of its header.")]
    records: Annotated[int, _is("How many records this version holds.")]
    arcs: Annotated[int, _is("How many arcs this version holds.")]
    duplicates: Annotated[int, _is("Repeated rows, which are published once.")]
    flags: Annotated[dict[str, int], _is("Records or arcs with each flag.")]
    rejections: Annotated[dict[str, int], _is("Rejected rows, by reason.")]
    newest: Annotated[Utc | None, _is("The time of its newest record.")]
    published: Published
    latency: Latency
    producer: Producer = "CAS"


class Alert(Envelope, tag="alert", frozen=True):
    """An alert begins or ends. Kind and key together name it."""

    kind: Annotated[str, _is("Such as data_gap.")]
    key: Annotated[str, _is("What it is about, such as H2C.")]
    state: Annotated[str, _is("firing or resolved.")]
    severity: Annotated[str, _is("critical, warning or info.")]
    start: Annotated[Utc, _is("When the trouble began. For data_gap, the start of the hole.")]
    end: Annotated[Utc | None, _is("When it ended. For data_gap, the end of the hole.")]
    summary: Annotated[str, _is("A sentence for a person.")]
    time_utc: Annotated[Utc, _is("When this message was made.")]
    archival: Annotated[bool, _is("It wakes nobody: it is about old data, or is held back.")] = (
        False
    )
    expired: Annotated[bool, _is("Resolved, but not because the trouble ended.")] = False
    satellite: Annotated[str | None, _is("The one satellite that it is about, if any.")] = None
    explained_by: Annotated[
        str | None, _is("If it is held back, the alert that notified of its cause, as kind.key.")
    ] = None
    value: Annotated[
        float | None, _is("The figure that its rule judges, if it has one. The kind sets the unit.")
    ] = None

    @property
    def is_about_old_data(self) -> bool:
        """Whether it is archival for its age, and not because it is held back."""
        return self.archival and not self.explained_by


class Statistics(Struct, frozen=True):
    """Residuals of one group of rows."""

    count: Annotated[int, _is("Rows scored.")]
    bias: Residual
    std: Residual
    rms: Residual


class Fit(Struct, frozen=True):
    """The fit of `sign * dSTEC = scale * model + offset * (M(e) - M(e_ref))` for one satellite."""

    count: Annotated[int, _is("Rows in the fit.")]
    scale: Annotated[float | None, _is("0 for a map with no structure. Null with no sign.")]
    offset: Annotated[float | None, _in("TECU", "A vertical TEC. Null with no sign.")]
    fitted_rms: FittedRms
    skill: Skill


class DayScore(Struct, frozen=True):
    """One day of a series, compared with the other series that cover that day."""

    day: date
    fitted_count: Annotated[int, _is("Rows in the fits.")]
    fitted_rms: FittedRms
    skill: Skill


class Score(Envelope, tag="score", frozen=True):
    """How well one global ionosphere map fits the arcs. It replaces the map's earlier scores."""

    map: Annotated[str, _is("The map's file name.")]
    start: Annotated[Utc, _is("The start of the map's time.")]
    end: Annotated[Utc, _is("The end of the map's time.")]
    count: Annotated[int, _is("Rows scored.")]
    arcs: Annotated[int, _is("Arcs with a scored row.")]
    sign: Annotated[int | None, _is("1 or -1. Null if the evidence is too little to tell.")]
    sign_source: Annotated[str, _is("detected, set or undetermined.")]
    bias: Residual
    std: Residual
    rms: Residual
    left_out: Annotated[dict[str, int], _is("Rows not scored, by reason.")]
    by_satellite: Annotated[dict[str, Statistics], _is("Residuals for each satellite.")]
    by_latitude: Annotated[dict[str, Statistics], _is("Residuals for each band of latitude.")]
    by_elevation: Annotated[dict[str, Statistics], _is("Residuals for each band of elevation.")]
    series: Annotated[str, _is("The map's series. It may be empty in an old score.")] = ""
    shell_height: Annotated[float, _in("km", "Of the map's shell, as used in the model.")] = 450.0
    min_elevation: Annotated[float | None, _in("degree", "Lower rows are not scored.")] = None
    fitted_count: Annotated[int, _is("Rows in the fits, which all compared maps cover.")] = 0
    fitted_rms: FittedRms = None
    skill: Skill = None
    fits: Annotated[dict[str, Fit], _is("By satellite, for those with enough data.")] = {}
    fit_problem: Annotated[
        str | None, _is("Why fitted_rms is null: too_little_data or too_little_in_common.")
    ] = None
    by_day: Annotated[list[DayScore], _is("Only from `dstec score --by series`.")] = []
    weights: Annotated[
        dict[str, float], _is("Of a combined map's inputs, by series. They sum to 1.")
    ] = {}
    in_sample: Annotated[
        bool, _is("The weights come from rows that are also scored here, which flatters the map.")
    ] = False
    producer: Producer = "CAS"
    tied_with_next: Annotated[
        bool | None,
        _is("The data cannot tell it from the next in rank. Null with none, and in the stream."),
    ] = None


class ActiveSite(Struct, frozen=True):
    """A site that is more irregular than usual."""

    name: Annotated[str, _is("The site's name, or else its position, such as 12S 77W.")]
    lat: Annotated[float, _in("degree", "Geodetic latitude, WGS84.")]
    lon: Annotated[float, _in("degree", "Longitude, -180 to 180.")]
    ratio: Annotated[float, _is("Its arcs' irregularity, as a multiple of its usual level.")]
    arcs: Annotated[int, _is("How many of its arcs count.")]


class Activity(Envelope, tag="activity", frozen=True):
    """How disturbed one zone of the ionosphere was. Zone and time together name a reading."""

    zone: Annotated[str, _is("extratropical (middle and high), high, middle or equatorial.")]
    time_utc: Annotated[Utc, _is("The end of the three hours of data that it rests on.")]
    activity: Annotated[
        float | None, _is("Irregularity as a multiple of the usual. Null if the level is unknown.")
    ]
    level: Annotated[
        str,
        _is(
            "unknown, quiet, active or storm. Quiet means no unusual irregularity: it says "
            "nothing of Kp, or of the electron content."
        ),
    ]
    arcs: Annotated[int, _is("How many arcs it rests on.")]
    sites: Annotated[tuple[ActiveSite, ...], _is("Up to five, the highest ratio first.")]
    revision: Annotated[int, _is("From 1. A reading's highest revision replaces the others.")] = 1
    latest: Annotated[bool, _is("It was the zone's newest reading when it was sent.")] = False
    archival: Annotated[bool, _is("About a day before the live window.")] = False
    producer: Producer = "CAS"
    tec_ratio_north: TecRatio = None
    tec_ratio_south: TecRatio = None

    @property
    def key(self) -> tuple[datetime, str]:
        """What all the revisions of a reading have in common."""
        return self.time_utc, self.zone


Message = Record | Arc | Retraction | File | Alert | Score | Activity

TYPES: dict[str, type[Message]] = {
    "record": Record,
    "arc": Arc,
    "retraction": Retraction,
    "file": File,
    "alert": Alert,
    "score": Score,
    "activity": Activity,
}


class _Tagged(Struct):
    """Any message, read only for its type."""

    type: str


_messages: msgspec.json.Decoder[Message] = msgspec.json.Decoder(Message)


def decode(payload: bytes) -> Message | None:
    """The message in a payload, or None if it is of a type that this release does not know."""
    try:
        return _messages.decode(payload)
    except msgspec.ValidationError:
        if msgspec.json.decode(payload, type=_Tagged).type in TYPES:
            raise
        return None


def tec_ratios_of(reading: Activity) -> dict[str, float]:
    """Those of a reading's TEC ratios that are known, by hemisphere."""
    ratios = {"north": reading.tec_ratio_north, "south": reading.tec_ratio_south}
    return {side: ratio for side, ratio in ratios.items() if ratio is not None}
