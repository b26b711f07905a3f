"""What an examination found. It is also the command's JSON. Times are Unix seconds."""

from datetime import date
from typing import Literal

from msgspec import Struct

Cadence = Literal["daily", "growing", "unknown"]


class Product(Struct):
    newest_day: date
    lag_days: int
    satellites: list[str]
    oldest_day_seen: date
    exact: bool  # If not, the requests ran out, and there may be a newer day.


class Validators(Struct):
    etag: bool
    last_modified: bool
    honoured: bool | None = None  # A conditional request got a 304. None if none could be made.


class Sample(Struct):
    """One file, downloaded and parsed."""

    file: str
    day: date
    product: str
    bytes: int
    modified: float | None
    refusal: str | None = None
    unfinished: str | None = None
    header: dict[str, str] = {}
    row_order: Literal["time", "other"] | None = None
    records: int = 0
    arcs: int = 0
    first_row: float | None = None
    last_row: float | None = None
    flags: dict[str, int] = {}
    rejections: dict[str, int] = {}
    first_rejection: str | None = None


class Findings(Struct):
    url: str
    usable: bool = False
    requests: int = 0
    listing: str | None = None  # Its kind. None if no day could be listed.
    listing_problem: str | None = None  # What came in place of a listing, for some day at least.
    year_index: bool = False
    validators: Validators | None = None
    clock_skew_s: float | None = None  # The server's clock, less this machine's.
    newest_day: date | None = None
    products: dict[str, Product] = {}
    satellites: list[str] = []
    cadence: Cadence = "unknown"
    cadence_reason: str = "no NRT file was read"
    rolling: bool = False
    sample: Sample | None = None
    ignored: list[str] = []
    redirect_hosts: list[str] = []  # That seem to serve the archive, and are not allowed yet.
    problems: list[str] = []  # Why it cannot be used.
    warnings: list[str] = []
    settings: str = ""  # Recommended, as TOML.
