"""What the stream remembers of each archive, so that a restart or a cron job can go on from there.

These subjects stand apart from other state, so a replica of an older release never rewrites them.
"""

import hashlib
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date

from msgspec import Struct

from dstec.formats.parsing.names import FileName
from dstec.formats.state import State
from dstec.stream.state.runners import Unfetched

ALL_PROGRESS = "dstec.state.archive.*"

FeedId = tuple[str, str]  # Product and satellite.


def progress_subject(label: str, selection: Iterable[str]) -> str:
    """The subject of an archive's `Progress`. Each selection of products and satellites has one."""
    return f"dstec.state.archive.{_key(' '.join([label, *sorted(selection)]))}"


def fetched_subject(label: str, day: date) -> str:
    return f"dstec.state.fetched.{_key(label)}.{day:%Y%j}"


def _key(label: str) -> str:
    return hashlib.sha256(label.encode()).hexdigest()[:16]


class Seen(Struct, frozen=True, array_like=True, gc=False):
    """The version that one address gave last, and what to send to learn whether it has changed."""

    digest: str
    validators: dict[str, str]
    whole: bool = True  # It was neither unfinished nor refused.
    pending: bool = False  # It must be offered again, to learn whether it is still changing.


class FetchedDay(State, tag="fetched"):
    """The files of one day that have been fetched from one archive, by address."""

    files: dict[str, Seen] = {}


class Progress(State, tag="archive"):
    """How far one archive has been compared with the stream."""

    label: str = ""
    first: dict[str, date] = {}  # The first day that is followed, by product.
    newest: dict[str, date] = {}  # The newest day that it had when last caught up, by product.
    checked: float | None = None  # Each poll that was due by then has been made, but for `owed`.
    owed: list[date] = []  # Days whose last poll failed, was cut short, or found unknown names.
    # Files that it lists and that were too old to catch up on: by day, product and satellite,
    # whether someone has dismissed the file.
    left: dict[date, dict[str, dict[str, bool]]] = {}

    def left_on(self, day: date) -> set[FeedId]:
        products = self.left.get(day, {})
        return {(product, satellite) for product in products for satellite in products[product]}

    def set_left(self, day: date, feeds: Iterable[FeedId]) -> None:
        """Replace the files of a day that are left. One that was dismissed stays so."""
        before = self.left.pop(day, {})
        for product, satellite in feeds:
            dismissed = before.get(product, {}).get(satellite, False)
            self.left.setdefault(day, {}).setdefault(product, {})[satellite] = dismissed

    def dismiss(self, name: FileName) -> None:
        self.left[name.day][name.product][name.satellite] = True

    def undismissed(self) -> list[FileName]:
        """The files that are left and have not been dismissed, oldest first."""
        names = (FileName(day, *feed) for day in self.left for feed in self.left_on(day))
        return sorted(it for it in names if not self.left[it.day][it.product][it.satellite])


def unfetched(
    progresses: Iterable[Progress], is_held: Callable[[FileName], object]
) -> dict[str, list[Unfetched]]:
    """The files that each archive has and the daemon will not fetch, unless they are held."""
    names = {(each.label, name) for each in progresses for name in each.undismissed()}
    days = defaultdict[tuple[str, str], list[date]](list)
    for label, name in sorted(names):
        if not is_held(name):
            days[label, name.product].append(name.day)
    cause = "they were older than remote.catch_up_days when dstec came back to the archive."
    found = defaultdict[str, list[Unfetched]](list)
    for (label, product), own in days.items():
        cure = _cure(label, product, own)
        found[label].append(Unfetched(product, own[0], own[-1], len(own), cause, cure))
    return found


def _cure(label: str, product: str, days: list[date]) -> str:
    return (
        f"Fetch them, or add --dismiss to do without them: dstec backfill --remote "
        f"{shlex.quote(label)} --product {product} --from {days[0]} --to {days[-1]}"
    )
