"""A folder or bucket of Parquet files, one for each day's records and one for its arcs.

Each file's footer says what it was made from, so the dataset needs no other state.
"""

import asyncio
import contextlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qs, quote, urlencode, urlsplit

import msgspec
import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from dstec.base.blocking import HungError, off_loop
from dstec.base.locks import locked_if_possible
from dstec.base.output import WriteError, remove_leftovers, write_file
from dstec.base.wording import is_url, printable, without_secrets
from dstec.errors import DstecError, describe
from dstec.extras.tables.column_table import KINDS, STORED_COLUMNS, Column, ColumnTable, Kind, Texts
from dstec.extras.tables.dataset.older_formats import (
    LAYOUT,
    fingerprint_of_records,
    migrated_arcs,
    migrated_records,
)
from dstec.extras.tables.days import Day, DayRows, MissingReason, Origin, Query
from dstec.extras.tables.writers import arrow_schema, from_arrow, parquet_bytes, require
from dstec.formats.parsing.arc import arc_prefix, key_of, label_of
from dstec.formats.parsing.names import CAS, FileName, Provenance

T = TypeVar("T")
DaySignature = dict[Kind, tuple[int, int]]  # The size and the time in ns of each file of a day.

_TIMEOUT_S = 600
_STOP_S = 3
_FOOTER_BYTES = 2**17  # The longest stamp makes a footer of about half this.
# These columns are only in the path. pandas reads a path's keys as categories, and pyarrow.dataset
# as strings, and each refuses a file that has the same column with the other type.
_IN_PATH = ("product", "satellite")
_PLACE = re.compile(r"/product=(NRT|FIN)/satellite=(\w{3})/day=(\d{4}-\d\d-\d\d)/data\.parquet$")
_EXPORT_AGAIN = "export that day again, with --from"
_PARTIAL = MissingReason(
    "the dataset has only part of the day",
    "export it again from a whole file, or after `dstec backfill --from {first} --to {last}`",
)


class StorageError(DstecError):
    """The dataset cannot be read or written. Trying again may work."""


class ChangedError(Exception):
    """Another process has written a day since it was read."""


class DamagedError(StorageError):
    """A file's bytes were read, and are not a sound table."""


class _MisplacedError(DamagedError):
    """A file holds another day's rows, so even its footer says nothing of its own day."""


class Stamp(Struct, frozen=True, omit_defaults=True):
    """What a file's footer says of it. Release 1.1.0 wrote only the fields with no default."""

    fingerprint: str
    whole: bool
    rows: int
    simulated: bool
    columns: int  # How many of STORED_COLUMNS the table has, with those in the path.
    migrations: int = 0  # LAYOUT, unless its rows must be migrated.
    written: float = 0  # When this version was first stored, in Unix seconds.
    origin: Origin = field(default_factory=Origin)
    replaced_arcs: list[str] = []  # The digests of the arcs that the day has had before.
    forced: bool = False  # It lost to the day before it, and was written by --force.
    producer: str = CAS

    @property
    def values(self) -> str:
        """The fingerprint without the stream's revisions."""
        return self.fingerprint.partition(".")[0]

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.simulated, self.producer)

    @property
    def from_stream(self) -> bool:
        return self.fingerprint != self.values or not self.fingerprint


def stamp_of(kind: Kind, name: FileName, day: Day, rows: DayRows, now: float) -> Stamp:
    """The stamp for a source's rows. Only the records' carries the day's origin."""
    shape = (not rows.missing, rows.table.rows, day.simulated, len(STORED_COLUMNS[kind]))
    origin = day.origin if kind == "record" else Origin()
    return Stamp(day.fingerprint, *shape, LAYOUT, now, origin, producer=name.producer)


class StoredDay(NamedTuple):
    """What a dataset has of one day. A file that is absent or damaged has no stamp."""

    name: FileName
    signature: DaySignature
    stamps: dict[Kind, Stamp]
    tables: dict[Kind, ColumnTable]  # Migrated. Empty if only the footers were read.
    footers: dict[Kind, Stamp]  # Those that are sound, of files whose rows are damaged.

    @property
    def damaged(self) -> set[Kind]:
        """The files that cannot be read, or that are gone although the other is whole."""
        expected = KINDS if any(each.whole for each in self.stamps.values()) else self.signature
        return set(expected) - self.stamps.keys()

    @property
    def outdated(self) -> list[Kind]:
        """The files that are due a migration."""
        return [kind for kind, each in self.stamps.items() if each.migrations < LAYOUT]


def is_dataset(location: str) -> bool:
    """Whether a source names a dataset, and not files."""
    folders = (Path(location, f"{kind}s") for kind in KINDS)
    return location.startswith("s3://") or any(any(each.glob("product=*")) for each in folders)


class Dataset:
    """A dataset in a folder or at s3://BUCKET/PREFIX. Its methods block, and raise StorageError."""

    def __init__(self, location: str) -> None:
        require("A dataset", "parquet", "pyarrow")
        from pyarrow import fs

        self.local = not is_url(location)
        self.label = printable(location if self.local else without_secrets(location))
        self._held: Provenance | None = None
        if self.local:
            self._files = fs.LocalFileSystem()
            self._root = str(Path(location).expanduser().absolute())
        elif location.startswith("s3://"):
            with self._storage():
                self._files, self._root = fs.FileSystem.from_uri(_with_aws_variables(location))
        else:
            raise DstecError(f"{self.label}: a dataset is a folder, or s3://BUCKET/PREFIX")

    async def run(self, method: Callable[..., T], *arguments: object) -> T:
        """Call a method that blocks, off the event loop."""
        call = asyncio.create_task(off_loop(self._root, method, *arguments, patience_s=_TIMEOUT_S))
        try:
            return await asyncio.shield(call)
        except asyncio.CancelledError:
            # The process aborts if Python exits while another thread is inside pyarrow.
            await asyncio.wait([call], timeout=_STOP_S)
            raise
        except HungError as error:
            raise StorageError(f"{self.label}: {error.strerror}") from None

    async def names(self) -> list[FileName]:
        if not (names := sorted(self.signatures())):
            raise DstecError(f"{self.label}: there is no dataset there")
        return names

    async def day(self, name: FileName) -> "DatasetDay":
        return DatasetDay(self, name)

    def signatures(self) -> dict[FileName, DaySignature]:
        """List every day. On S3 that is one request for 1,000 files, and once one for a footer."""
        days = self._list()
        producer = (self._provenance(days) or Provenance()).producer
        return {replace(name, producer=producer): each for name, each in days.items()}

    def refuse_other(self, offered: Provenance) -> None:
        """Raise DstecError unless the dataset is empty, or holds this kind of data."""
        held = self._held or self._provenance(self._list()) or offered
        held.refuse_other(offered, self.label, "use another dataset")

    def _provenance(self, names: Iterable[FileName]) -> Provenance | None:
        """The kind of data that the dataset holds, by the first footer that can be read."""
        if not self._held:
            stamps = (
                stamp for name in names for stamp in self.open_day(name, False).stamps.values()
            )
            self._held = next((each.provenance for each in stamps), None)
        return self._held

    def _list(self) -> dict[FileName, DaySignature]:
        """Every day, by a name that has yet to be given its producer."""
        days: dict[FileName, DaySignature] = {}
        for kind in KINDS:
            for path, signature in self.list_folder(f"{kind}s").items():
                if place := _PLACE.search(path):
                    name = FileName(date.fromisoformat(place[3]), place[1], place[2])
                    days.setdefault(name, {})[kind] = signature
        return days

    def list_folder(self, folder: str) -> dict[str, tuple[int, int]]:
        """The size and the time in ns of all that is below a folder, by its whole path."""
        from pyarrow.fs import FileSelector

        below = FileSelector(f"{self._root}/{folder}", allow_not_found=True, recursive=True)
        with self._storage():
            return {it.path: (it.size, it.mtime_ns) for it in self._files.get_file_info(below)}

    def open_day(self, name: FileName, with_rows: bool) -> StoredDay:
        """Read a day's footers, and if asked its rows, which finds any damage in those too."""
        day = StoredDay(name, self._signature(name), {}, {}, {})
        for kind, (_, modified_ns) in day.signature.items():
            try:
                if with_rows:
                    day.tables[kind], stamp = self._read_file(name, kind)
                else:
                    stamp = self._read_footer(name, kind)
            except _MisplacedError:
                continue
            except DamagedError:
                with contextlib.suppress(DamagedError):
                    if with_rows and (footer := self._read_footer(name, kind)):
                        day.footers[kind] = footer
                continue
            if stamp:
                day.stamps[kind] = replace(stamp, written=stamp.written or modified_ns / 1e9)
        if with_rows and "record" in day.outdated:
            day.tables["record"] = migrated_records(day.tables["record"])
        if with_rows and "arc" in day.outdated:
            records = day.tables.get("record") or _no_rows("record")
            day.tables["arc"] = migrated_arcs(day.tables["arc"], records)
        return day

    def read(self, name: FileName, kind: Kind) -> DayRows:
        """One table of a day, as this release would have written it."""
        table, stamp = self._read_file(name, kind)
        if not (stamp and stamp.migrations >= LAYOUT):
            records = self.read(name, "record").table if kind == "arc" else None
            table = migrated_arcs(table, records) if records else migrated_records(table)
        return DayRows(table, None if stamp and stamp.whole else _PARTIAL)

    def migrate(self, day: StoredDay) -> None:
        """Write the outdated files of a day whose rows have been read. Raises ChangedError."""
        stamps = {
            kind: replace(day.stamps[kind], migrations=LAYOUT, columns=len(STORED_COLUMNS[kind]))
            for kind in day.outdated
        }
        self.write(day, {kind: (day.tables[kind], stamp) for kind, stamp in stamps.items()})

    def write(self, day: StoredDay, files: dict[Kind, tuple[ColumnTable, Stamp]]) -> None:
        """Replace some files of a day. Raises ChangedError if it is no longer as it was read.

        A reader sees each old file or its new one, even if this process is killed.
        """
        encoded = {_path(day.name, kind): _encode(kind, *files[kind]) for kind in files}
        with self.locked():
            for _, stamp in files.values():  # Another writer may have found it empty too.
                self.refuse_other(stamp.provenance)
            if self._signature(day.name) != day.signature:
                raise ChangedError
            for path, data in encoded.items():
                self.save(path, data)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out, where the storage has locks."""
        with self._storage(), contextlib.ExitStack() as stack:
            if self.local:
                root = Path(self._root)
                root.mkdir(parents=True, exist_ok=True)
                if stack.enter_context(locked_if_possible(root / ".lock")):
                    remove_leftovers(root)
            yield

    def save(self, path: str, data: bytes) -> None:
        """Replace one file atomically. Call it within `locked`."""
        if self.local:
            Path(self._root, path).parent.mkdir(parents=True, exist_ok=True)
            # Staged outside the tables' folders, where no reader's pattern finds it.
            write_file(Path(self._root, path), data, staging=Path(self._root))
        else:
            with self._files.open_output_stream(f"{self._root}/{path}") as upload:
                upload.write(data)  # An object appears when its upload completes.

    @contextlib.contextmanager
    def parquet(
        self, path: str, cure: str = _EXPORT_AGAIN, footer_only: bool = False
    ) -> Iterator[Any]:
        """Fetch a file, and give it as a ParquetFile, or None if it is absent.

        Within this, any failure to decode it becomes DamagedError, which ends with `cure`.
        """
        import pyarrow.parquet

        data = None
        with (
            self._storage(f"/{path}"),
            contextlib.suppress(FileNotFoundError),
            self._files.open_input_file(f"{self._root}/{path}") as file,
        ):
            file.seek(max(0, file.size() - _FOOTER_BYTES) if footer_only else 0)
            # One read gives one version of the file. The buffer must be Arrow's own: if one of its
            # threads frees a Python object while Python exits, the process aborts.
            data = pyarrow.BufferReader(file.read_buffer())
        try:
            yield data and pyarrow.parquet.ParquetFile(data, page_checksum_verification=True)
        except MemoryError:
            raise
        except (OSError, ValueError, KeyError, pyarrow.ArrowException) as error:
            raise DamagedError(self._damage(path, describe(error).strip(), cure)) from None

    def _signature(self, name: FileName) -> DaySignature:
        with self._storage():
            found = self._files.get_file_info([f"{self._root}/{_path(name, it)}" for it in KINDS])
        files = zip(KINDS, found, strict=True)
        return {kind: (each.size, each.mtime_ns) for kind, each in files if each.is_file}

    def _read_footer(self, name: FileName, kind: Kind) -> Stamp | None:
        """The stamp in a file's footer. None if it is absent, or was not written by an export."""
        with self.parquet(_path(name, kind), footer_only=True) as parquet:
            return _stamp_in(parquet.metadata, kind) if parquet else None

    def _read_file(self, name: FileName, kind: Kind) -> tuple[ColumnTable, Stamp | None]:
        """A file as it was stored. An absent one has no rows and no stamp."""
        with self.parquet(path := _path(name, kind)) as parquet:
            if not parquet:
                return _no_rows(kind), None
            stamp = _stamp_in(parquet.metadata, kind)
            table = from_arrow(parquet.read(), _in_file(kind, stamp))
            ids, prefix = table.texts["arc"].values, arc_prefix(name)
            if ids and not any((each or "").startswith(prefix) for each in ids):
                raise _MisplacedError(self._damage(path, f"it has the rows of arc {ids[0]}"))
            labels = [label_of(key_of((each or "").removeprefix(prefix))) for each in ids]
            # A file that is not migrated has no checksums, but its fingerprint covers the values.
            expected = stamp.values if stamp and stamp.whole and not stamp.migrations else ""
            if kind == "record" and expected and expected != fingerprint_of_records(table, labels):
                raise ValueError("its rows do not match their fingerprint")
        first = np.zeros(table.rows, np.int64)
        table.texts.update({key: Texts([getattr(name, key)], first) for key in _IN_PATH})
        return table, stamp

    @contextlib.contextmanager
    def _storage(self, below: str = "") -> Iterator[None]:
        """Turn a failure to reach the files into StorageError."""
        import pyarrow

        try:
            yield
        except (OSError, WriteError, pyarrow.ArrowException) as error:
            cause = getattr(error, "strerror", None) or describe(error)
            raise StorageError(f"{self.label}{below}: {printable(cause)}") from None

    def _damage(self, path: str, cause: str, cure: str = _EXPORT_AGAIN) -> str:
        return f"{self.label}/{path}: it is damaged ({printable(cause)}): {cure}"


def _path(name: FileName, kind: Kind) -> str:
    return f"{kind}s/product={name.product}/satellite={name.satellite}/day={name.day}/data.parquet"


def _no_rows(kind: Kind) -> ColumnTable:
    return from_arrow(arrow_schema(STORED_COLUMNS[kind]).empty_table(), STORED_COLUMNS[kind])


def _in_file(kind: Kind, stamp: Stamp | None) -> list[Column]:
    """The columns to read from a file. One with no stamp needs those that no migration adds."""
    count = (
        stamp.columns if stamp else [each.name for each in STORED_COLUMNS[kind]].index("site") + 1
    )
    return [each for each in STORED_COLUMNS[kind][:count] if each.name not in _IN_PATH]


def _encode(kind: Kind, table: ColumnTable, stamp: Stamp) -> bytes:
    footer = {"dstec": msgspec.json.encode(stamp)}
    if stamp.producer != CAS:
        # Release 1.1.0 has no footer that it refuses. But it writes no real data beside simulated,
        # and it fails an export of a day that is not whole. So that is what it is told.
        legacy = Stamp("", False, stamp.rows, True, stamp.columns)
        footer = {"dstec.2": footer["dstec"], "dstec": msgspec.json.encode(legacy)}
    return parquet_bytes(table, arrow_schema(_in_file(kind, stamp)).with_metadata(footer))


def _stamp_in(footer: Any, kind: Kind) -> Stamp | None:
    """The stamp in a Parquet footer, if it has one. Raises ValueError if the two disagree."""
    metadata = footer.metadata or {}
    if not (encoded := metadata.get(b"dstec.2") or metadata.get(b"dstec")):
        return None
    stamp = msgspec.json.decode(encoded, type=Stamp)
    expected = [column.name for column in _in_file(kind, stamp)]
    names = [each for each in footer.schema.to_arrow_schema().names if each not in _IN_PATH]
    if footer.num_rows != stamp.rows or names[: len(expected)] != expected:
        raise ValueError("its footer does not match its rows")
    return stamp


class DatasetDay:
    """One day of a dataset, as the source of a table or of another dataset."""

    doubt = checkpoint = None

    def __init__(self, dataset: Dataset, name: FileName) -> None:
        self._dataset = dataset
        self._name = name

    @property
    def fingerprint(self) -> str:
        found = {kind: each.fingerprint for kind, each in self._stamps.items()}
        return found.get("record", "") if found.get("record") == found.get("arc") else ""

    @property
    def origin(self) -> Origin:
        """Where its rows came from. With no stored time, it counts as older than any other day."""
        origin = self._stamps["record"].origin if "record" in self._stamps else Origin()
        return replace(origin, modified=origin.modified or 0)

    @property
    def simulated(self) -> bool:
        return any(each.simulated for each in self._stamps.values())

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        rows = self._dataset.read(self._name, kind)
        return rows if query.names_day(self._name) else DayRows(rows.table, None)

    @cached_property
    def _stamps(self) -> dict[Kind, Stamp]:
        return self._dataset.open_day(self._name, with_rows=False).stamps


def _with_aws_variables(location: str) -> str:
    """Add the AWS settings that pyarrow does not read itself to an S3 address.

    With no region there, it would ask Amazon for one, even of another store's bucket.
    """
    parts, variable = urlsplit(location), os.environ.get
    options: dict[str, Any] = {key: each[-1] for key, each in parse_qs(parts.query).items()}
    if endpoint := variable("AWS_ENDPOINT_URL_S3") or variable("AWS_ENDPOINT_URL"):
        scheme, _, host = endpoint.rstrip("/").rpartition("://")
        if "endpoint_override" not in options:
            options |= {"endpoint_override": host, "scheme": scheme or "https"}
    if bundle := variable("AWS_CA_BUNDLE"):
        if not (path := Path(bundle).expanduser()).is_file():
            raise DstecError(f"AWS_CA_BUNDLE names {printable(bundle)}, which is not a file")
        options.setdefault("tls_ca_file_path", str(path))
    usual = "us-east-1" if "endpoint_override" in options else None
    if region := variable("AWS_REGION") or variable("AWS_DEFAULT_REGION") or usual:
        options.setdefault("region", region)
    return parts._replace(
        path=parts.path.rstrip("/"), query=urlencode(options, quote_via=quote)
    ).geturl()
