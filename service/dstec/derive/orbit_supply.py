"""Keeping a follower's orbits current: files that may change, and elements from an address."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec
import structlog
from yarl import URL

from dstec.blocking import off_loop, report_progress
from dstec.config import RemoteSettings
from dstec.derive.batch import files_in
from dstec.derive.orbits import Orbits, is_address
from dstec.derive.satellites import SATELLITES, Satellite
from dstec.derive.text import read_bytes
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.output import write_file
from dstec.sources.drop.folder import Signature
from dstec.sources.http.client import FetchError, UnreachableError, open_http
from dstec.sources.source import digest_of
from dstec.wording import without_secrets

log = structlog.get_logger()

REFRESH_S = 2 * 3600  # CelesTrak asks for this much between two requests.
PLACEHOLDER = "{catalogue}"

_POLLS_IF_UNREACHABLE = 5
_MAX_BYTES = 8 * 2**20
_SETS_KEPT = 200  # Of each satellite: some months.
_PATIENCE_S = 60


class OrbitSupply:
    """Gives `orbits` anew whenever a source has changed. `failures` has those that are at fault.

    Fetched elements, and the time of the next request, are stored in the folder `own`.
    """

    def __init__(
        self,
        sources: Sequence[str],
        satellites: Sequence[Satellite],
        own: Path,
        settings: RemoteSettings,
    ) -> None:
        self._paths = [Path(each) for each in sources if not is_address(each)]
        self._addresses = dict.fromkeys(
            address.replace(PLACEHOLDER, str(satellite.catalogue))
            for address in filter(is_address, sources)
            for satellite in satellites
        )
        self._own = own
        self._settings = settings
        self._signature: object = None
        self.orbits = Orbits()
        self.failures: dict[str, str] = {}

    async def refresh(self) -> None:
        """Ask each address that is due, and read the files again if any has changed."""
        try:
            for address in self._addresses:
                await self._ask(address)
            await off_loop(self._own, self._load, patience_s=_PATIENCE_S)
        except (OSError, DstecError) as error:
            self._note("orbits", describe(error))
        else:
            self._note("orbits", None)

    async def _ask(self, address: str) -> None:
        """Fetch elements, unless a request may have reached the server in the last two hours."""
        if not await off_loop(self._own, self._claim, address):
            return
        label, url, failure = without_secrets(address), URL(address), None
        try:
            async with open_http(url, self._settings) as http:
                reply = await http.get(url.with_user(None), _MAX_BYTES)
        except FetchError as error:
            if not isinstance(error, UnreachableError):
                await off_loop(self._own, self._postpone, address, REFRESH_S)
            self._note(address, f"{label}: {error}")
            return
        await off_loop(self._own, self._postpone, address, REFRESH_S)
        if reply.status == 404 or reply.too_large:
            failure = f"{label}: {'it is over 8 MiB' if reply.too_large else 'HTTP 404'}"
        else:
            try:
                await off_loop(self._own, self._store, label, reply.body, patience_s=_PATIENCE_S)
                log.info("elements_fetched", address=label)
            except FileRefusedError as error:
                failure = str(error)
        self._note(address, failure)

    def _note(self, source: str, failure: str | None) -> None:
        if failure and self.failures.get(source) != failure:
            log.warning("orbit_error", cause=failure)
        self.failures.pop(source, None)
        if failure:
            self.failures[source] = failure

    def _claim(self, address: str) -> bool:
        """Whether an address is due. If so, that is stored first, so a crash loop stays polite."""
        try:
            due = msgspec.json.decode(self._due_file(address).read_bytes(), type=float)
        except (FileNotFoundError, msgspec.DecodeError):
            due = 0
        if 0 < due - time.time() <= REFRESH_S:  # Any later, and the clock has been put back.
            return False
        self._postpone(address, min(_POLLS_IF_UNREACHABLE * self._settings.poll, REFRESH_S))
        return True

    def _postpone(self, address: str, seconds: float) -> None:
        write_file(self._due_file(address), msgspec.json.encode(time.time() + seconds))

    def _due_file(self, address: str) -> Path:
        return self._own / f"due-{digest_of(address.encode())}"

    def _store(self, label: str, data: bytes) -> None:
        """Add fetched elements to the stored ones, which older RINEX may still need."""
        orbits = Orbits()
        orbits.add(label, data)
        known = {each.catalogue for each in SATELLITES.values()} & orbits.elements.keys()
        if not known:
            raise FileRefusedError(label, "it has no elements of a DORIS satellite")
        for catalogue in known:
            path = self._own / f"{catalogue}.tle"
            with contextlib.suppress(FileRefusedError):  # It is absent, or will be mended now.
                orbits.add(str(path), read_bytes(path))
            write_file(path, orbits.elements[catalogue].newest(_SETS_KEPT).encode())

    def _load(self) -> None:
        """Read all the files, if any has changed. One that is refused does not stop the others."""
        paths = sorted(self._own.glob("*.tle"))
        for source in self._paths:
            with contextlib.suppress(DstecError):  # An empty folder may fill later.
                paths += [path for path, _ in files_in([source])]
        signature = [(path, Signature.at(path)) for path in paths]
        if signature == self._signature:
            return
        orbits, refusals = Orbits(), []
        for path in paths:
            report_progress()
            try:
                orbits.add(str(path), read_bytes(path))
            except FileRefusedError as error:
                refusals.append(str(error))
        self._note("files", "; ".join(refusals[:3]))
        self.orbits, self._signature = orbits, signature
