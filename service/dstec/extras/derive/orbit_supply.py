"""The follower's orbits: files that may change, and elements that are fetched from a server.

Requests obey CelesTrak's policy. A server gets one round of requests in two hours, across
restarts too, and any answer but 200 ends the round.
"""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog
from yarl import URL

from dstec.base.blocking import off_loop, report_progress
from dstec.base.output import write_file
from dstec.base.wording import without_secrets
from dstec.config import RemoteSettings
from dstec.daemon.sources.folder import Signature
from dstec.daemon.sources.http import FetchError, UnreachableError, open_http
from dstec.daemon.sources.source import digest_of
from dstec.errors import DstecError, FileRefusedError, describe
from dstec.extras.derive.files import DISK_TIMEOUT_S, files_in, read_bytes
from dstec.extras.derive.network import SATELLITES, Satellite
from dstec.extras.derive.orbits import Elements, Orbits, is_address

T = TypeVar("T")

log = structlog.get_logger()

_PERIOD_S = 2 * 3600
_PLACEHOLDER = "{catalogue}"
_POLLS_IF_UNREACHABLE = 5
_MAX_BYTES = 8 * 2**20
_SETS_KEPT = 200  # Of each satellite: some months.


class _Round(msgspec.Struct):
    """The next round of requests to one server."""

    due: float = 0  # In Unix seconds.
    asked: int = 0  # A round goes on where the last ended, so a bad address shuts out no other.
    failure: str = ""  # Of the last round.


class OrbitSupply:
    """Gives `orbits` anew whenever a source has changed. `failures` has those that are at fault.

    Fetched elements, and the time of each server's next round, are stored in the folder `own`.
    """

    def __init__(
        self,
        sources: Sequence[str],
        satellites: Sequence[Satellite],
        own: Path,
        settings: RemoteSettings,
    ) -> None:
        self._paths = [Path(each) for each in sources if not is_address(each)]
        addresses = dict.fromkeys(
            address.replace(_PLACEHOLDER, str(satellite.catalogue))
            for address in filter(is_address, sources)
            for satellite in satellites
            if satellite.catalogue or _PLACEHOLDER not in address
        )
        self._servers: dict[str, list[str]] = {}
        for address in addresses:
            self._servers.setdefault(URL(address).raw_authority, []).append(address)
        self._own = own
        self._elements = own / "elements.json"
        self._settings = settings
        self.version = ""  # Changes when `orbits` does.
        self.orbits = Orbits()
        self.failures: dict[str, str] = {}

    async def refresh(self) -> None:
        """Ask each server that is due, and read the files again if any has changed."""
        try:
            for addresses in self._servers.values():
                await self._ask_if_due(addresses)
            await off_loop(self._own, self._load, patience_s=DISK_TIMEOUT_S)
        except (OSError, DstecError) as error:
            self._note("orbits", describe(error))
        else:
            self._note("orbits", "")

    async def _ask_if_due(self, addresses: list[str]) -> None:
        """Make one round of a server. Its next one is stored first, in case of a crash loop."""
        path = self._own / f"due-{digest_of(' '.join(addresses).encode())}"
        state = await off_loop(self._own, _read_json, path, _Round, _Round())

        async def postpone(wait_s: float) -> None:
            state.due = time.time() + wait_s
            await off_loop(self._own, write_file, path, msgspec.json.encode(state))

        if not 0 < state.due - time.time() <= _PERIOD_S:  # Later, if the clock has been put back.
            wait_s, state.failure = min(_POLLS_IF_UNREACHABLE * self._settings.poll, _PERIOD_S), ""
            for _ in addresses:
                address = addresses[state.asked % len(addresses)]
                await postpone(wait_s)
                try:
                    await self._fetch(address)
                except UnreachableError as error:  # The server has had no request.
                    state.failure = f"{without_secrets(address)}: {error}"
                    break
                except FetchError as error:
                    cure = "so the server is not asked again for 2 h; check the address"
                    wait_s, state.failure = (
                        _PERIOD_S,
                        f"{without_secrets(address)}: {error}, {cure}",
                    )
                    state.asked += 1
                    break
                except (OSError, DstecError) as error:
                    state.failure = describe(error)
                wait_s, state.asked = _PERIOD_S, state.asked + 1
            await postpone(wait_s)
        self._note(path.name, state.failure)

    async def _fetch(self, address: str) -> None:
        label, url = without_secrets(address), URL(address)
        async with open_http(url, self._settings) as http:
            reply = await http.get(url.with_user(None), _MAX_BYTES, redirects=False)
        if reply.status != 200:
            raise FetchError(f"HTTP {reply.status}")
        if reply.too_large:
            raise FileRefusedError(label, "it is over 8 MiB, which is the limit")
        await off_loop(self._own, self._store, label, reply.body, patience_s=DISK_TIMEOUT_S)
        log.info("elements_fetched", address=label)

    def _note(self, source: str, failure: str) -> None:
        if failure and self.failures.get(source) != failure:
            log.warning("orbit_error", cause=failure)
        # Replaced, never changed, as the event loop reads it.
        self.failures = {key: it for key, it in (self.failures | {source: failure}).items() if it}

    def _stored(self) -> Orbits:
        return Orbits(elements=_read_json(self._elements, dict[int, Elements], {}))

    def _store(self, label: str, data: bytes) -> None:
        """Add fetched elements to the stored ones. Of a large group, only DORIS's are kept."""
        fetched, orbits = Orbits(), self._stored()
        fetched.add(label, data)
        wanted = fetched.elements.keys() & {each.catalogue for each in SATELLITES.values()}
        if len(fetched.elements) != 1 and not wanted:
            raise FileRefusedError(label, "it has no elements of a DORIS satellite")
        for catalogue in wanted or fetched.elements:
            new = fetched.elements[catalogue]
            sets = orbits.elements.get(catalogue, new).sets | new.sets
            new.sets = {epoch: sets[epoch] for epoch in sorted(sets)[-_SETS_KEPT:]}
            orbits.elements[catalogue] = new
        write_file(self._elements, msgspec.json.encode(orbits.elements))

    def _load(self) -> None:
        """Read all the files, if any has changed. One that is refused does not stop the others."""
        paths = sorted(self._own.glob("*.tle"))  # The elements that 1.2.0 fetched.
        for source in self._paths:
            with contextlib.suppress(DstecError):  # An empty folder may fill later.
                paths += [path for path, _ in files_in([source])]
        signature = [(path, Signature.at(path)) for path in (self._elements, *paths)]
        if (version := digest_of(repr(signature).encode())) == self.version:
            return
        orbits, refusals = self._stored(), []
        for path in paths:
            report_progress()
            try:
                orbits.add(str(path), read_bytes(path))
            except FileRefusedError as error:
                refusals.append(str(error))
        self._note("files", "; ".join(refusals[:3]))
        self.orbits, self.version = orbits, version


def _read_json(path: Path, kind: object, default: T) -> T:
    """A stored value, or `default` if its file is absent or damaged."""
    try:
        value: T = msgspec.json.decode(path.read_bytes(), type=kind)
    except (FileNotFoundError, msgspec.DecodeError):
        return default
    return value
