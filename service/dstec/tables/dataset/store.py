"""A folder or bucket of Parquet files, one for each day's records and one for its arcs.

Each file's footer says what it was made from, so the dataset needs no other state.
"""

import contextlib
import io
import os
import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlencode, urlsplit

import msgspec
from msgspec import Struct

from dstec.errors import DstecError, describe
from dstec.locks import locked_if_possible
from dstec.output import WriteError, remove_leftovers, write_file
from dstec.parsing.names import FileName
from dstec.tables.column_table import ColumnTable
from dstec.tables.columns import COLUMNS, KINDS, Kind
from dstec.tables.days import DayRows, MissingReason
from dstec.tables.query import Query
from dstec.tables.writers import ParquetWriter, arrow_schema, from_arrow, require
from dstec.wording import printable, without_secrets

# These are in the path too, where pandas reads them as categories and refuses any other type.
_IN_PATH = ("product", "satellite")
_PLACE = re.compile(r"/product=(NRT|FIN)/satellite=(\w{3})/day=(\d{4}-\d\d-\d\d)/data\.parquet$")
_PARTIAL = MissingReason(
    "the dataset has only part of the day",
    "export it again from a whole file, or after `dstec backfill --from {first} --to {last}`",
)


class StorageError(DstecError):
    """The dataset cannot be read or written. Trying again may work."""


class Stamp(Struct, frozen=True):
    fingerprint: str
    whole: bool
    rows: int
    simulated: bool
    columns: int  # A release with more columns writes the day again.


def stamp_of(kind: Kind, fingerprint: str, part: DayRows, simulated: bool) -> Stamp:
    return Stamp(fingerprint, not part.missing, part.table.rows, simulated, len(COLUMNS[kind]))


def is_dataset(location: str) -> bool:
    folders = (Path(location, f"{kind}s") for kind in KINDS)
    return location.startswith("s3://") or any(any(each.glob("product=*")) for each in folders)


class Dataset:
    """`location` is a folder or s3://BUCKET/PREFIX. Its methods block, and raise StorageError."""

    def __init__(self, location: str) -> None:
        require("A dataset", "parquet", "pyarrow")
        from pyarrow import fs

        self.label = printable(without_secrets(location) if "://" in location else location)
        self._local = "://" not in location
        if self._local:
            self._files, self._root = (
                fs.LocalFileSystem(),
                str(Path(location).expanduser().absolute()),
            )
        elif location.startswith("s3://"):
            with self._storage():
                self._files, self._root = fs.FileSystem.from_uri(_with_aws_variables(location))
        else:
            raise DstecError(f"{self.label}: a dataset is a folder, or s3://BUCKET/PREFIX")

    async def names(self) -> list[FileName]:
        if not (names := self.stored_names()):
            raise DstecError(f"{self.label}: there is no dataset there")
        return names

    async def day(self, name: FileName) -> "DatasetDay":
        return DatasetDay(self, name)

    def stored_names(self) -> list[FileName]:
        from pyarrow.fs import FileSelector

        names = set()
        with self._storage():
            for kind in KINDS:
                below = FileSelector(f"{self._root}/{kind}s", allow_not_found=True, recursive=True)
                for each in self._files.get_file_info(below):
                    if place := _PLACE.search(each.path):
                        names.add(FileName(date.fromisoformat(place[3]), place[1], place[2]))
        return sorted(names)

    def stamp(self, name: FileName, kind: Kind) -> Stamp | None:
        """None if the file is absent or damaged, or was not written by an export."""
        import pyarrow.parquet

        with (
            self._storage(),
            contextlib.suppress(
                FileNotFoundError, pyarrow.ArrowInvalid, KeyError, msgspec.DecodeError
            ),
            self._files.open_input_file(self._path(name, kind)) as file,
        ):
            footer = pyarrow.parquet.read_metadata(file).metadata or {}
            return msgspec.json.decode(footer[b"dstec"], type=Stamp)
        return None

    def read(self, name: FileName, kind: Kind) -> DayRows:
        import pyarrow.parquet

        path, columns = self._path(name, kind), COLUMNS[kind]
        with self._storage(path.removeprefix(self._root)):
            try:
                with self._files.open_input_stream(path) as file:  # One version, whatever happens.
                    table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(file.read())).read()
            except FileNotFoundError:
                table = arrow_schema(columns).empty_table()
            footer = (table.schema.metadata or {}).get(b"dstec")
            whole = footer and msgspec.json.decode(footer, type=Stamp).whole
            sheet = from_arrow(table, columns)
        return DayRows(sheet, None if whole else _PARTIAL)

    def write(self, name: FileName, kind: Kind, sheet: ColumnTable, stamp: Stamp) -> None:
        """A reader sees the old file or the new one, even if this process is killed."""
        data, footer = io.BytesIO(), {"dstec": msgspec.json.encode(stamp)}
        schema = arrow_schema(COLUMNS[kind], _IN_PATH).with_metadata(footer)
        with contextlib.closing(ParquetWriter(data, schema)) as writer:
            writer.write(sheet)
        with self._storage():
            if self._local:
                self._replace(Path(self._path(name, kind)), data.getvalue())
            else:
                with self._files.open_output_stream(self._path(name, kind)) as upload:
                    upload.write(data.getvalue())  # An object appears when its upload completes.

    def _replace(self, path: Path, data: bytes) -> None:
        """The file is staged outside records/ and arcs/, where no reader's pattern finds it."""
        path.parent.mkdir(parents=True, exist_ok=True)
        root = Path(self._root)
        with locked_if_possible(root / ".lock") as alone:
            if alone:
                remove_leftovers(root)
            write_file(path, data, staging=root)

    def _path(self, name: FileName, kind: Kind) -> str:
        partition = f"product={name.product}/satellite={name.satellite}/day={name.day}"
        return f"{self._root}/{kind}s/{partition}/data.parquet"

    @contextlib.contextmanager
    def _storage(self, below: str = "") -> Iterator[None]:
        import pyarrow

        try:
            yield
        except (
            OSError,
            WriteError,
            pyarrow.ArrowException,
            KeyError,
            msgspec.DecodeError,
        ) as error:
            cause = getattr(error, "strerror", None) or describe(error)
            raise StorageError(f"{self.label}{below}: {printable(cause)}") from None


class DatasetDay:
    def __init__(self, dataset: Dataset, name: FileName) -> None:
        self._dataset = dataset
        self._name = name
        self.doubt = None

    @property
    def fingerprint(self) -> str:
        stamps = {each and each.fingerprint for each in self._stamps()}
        return (stamps.pop() or "") if len(stamps) == 1 else ""

    @property
    def simulated(self) -> bool:
        return any(each and each.simulated for each in self._stamps())

    async def rows(self, kind: Kind, query: Query) -> DayRows:
        part = self._dataset.read(self._name, kind)
        return part if query.names_day(self._name) else DayRows(part.table, None)

    def _stamps(self) -> list[Stamp | None]:
        return [self._dataset.stamp(self._name, kind) for kind in KINDS]


def _with_aws_variables(location: str) -> str:
    """With no region in the address, pyarrow would ask Amazon for it, even of another's bucket."""
    parts, variable = urlsplit(location), os.environ.get
    options: dict[str, Any] = {key: each[-1] for key, each in parse_qs(parts.query).items()}
    if endpoint := variable("AWS_ENDPOINT_URL_S3") or variable("AWS_ENDPOINT_URL"):
        scheme, _, host = endpoint.rstrip("/").rpartition("://")
        if "endpoint_override" not in options:
            options |= {"endpoint_override": host, "scheme": scheme or "https"}
    usual = "us-east-1" if "endpoint_override" in options else None
    if region := variable("AWS_REGION") or variable("AWS_DEFAULT_REGION") or usual:
        options.setdefault("region", region)
    return parts._replace(path=parts.path.rstrip("/"), query=urlencode(options)).geturl()
