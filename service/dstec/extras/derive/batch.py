"""Deriving a set of files once, and telling the user all that was left out."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from dstec.base.wording import counted
from dstec.errors import FileRefusedError
from dstec.extras.derive.days import Change, Folder
from dstec.extras.derive.files import read_bytes
from dstec.extras.derive.rinex import read_rinex
from dstec.extras.derive.stec import Derived, DroppedRows, Recipe, derive_rows

_ROWS_IN_MEMORY = 60_000  # Over a day of one satellite.


class OneOffDerivation:
    """Takes RINEX files one by one, and writes their days now and then.

    `complain` hears of each fault and warning. `sound` says whether nothing was left out.
    """

    def __init__(
        self, folder: Folder, recipe: Recipe, force: bool, complain: Callable[[str], None]
    ) -> None:
        self._force = force
        self._folder = folder
        self._recipe = recipe
        self.complain = complain
        self._waiting: list[Derived] = []
        self._losses: Counter[tuple[str, str]] = Counter()  # Rows by reason and cause.
        self._unused: Counter[str] = Counter()
        self._changes: dict[Path, Change] = {}
        self.sound = True

    def add_files(
        self, files: Iterable[tuple[Path, bool]], add: Callable[[str, bytes], None]
    ) -> None:
        """Give each file of `files_in` to `add`, and go on past those that it refuses."""
        for path, is_needed in files:
            try:
                add(str(path), read_bytes(path))
            except FileRefusedError as error:
                if error.code == "other_format" and not is_needed:
                    self.complain(f"passed over {error}")
                else:
                    self.fail(str(error))

    def add_rinex(self, file: str, data: bytes) -> None:
        """Derive one file's rows. Raises FileRefusedError."""
        found = read_rinex(file, data)
        for fault in found.faults:
            self.fail(f"{file}: {fault}")
        part = derive_rows(file, found, self._recipe)
        for warning in part.warnings:
            self.complain(f"warning: {file}: {warning}")
        for loss in part.losses:
            place = part.satellite.name if loss.reason == "no_position" else file
            self._losses[loss.reason, f"{place}: {loss.text}"] += loss.rows
        self._unused.update(part.unused)
        self._waiting.append(part)
        if sum(len(each.rows) for each in self._waiting) > _ROWS_IN_MEMORY:
            self._write()

    def fail(self, text: str) -> None:
        self.sound = False
        self.complain(text)

    def finish(self) -> list[str]:
        """Write what is left, and tell of the losses. Gives a line on each day's file."""
        self._write()
        for (reason, text), rows in self._losses.items():
            if (loss := DroppedRows(reason, text, rows)).is_warning:
                self.complain(f"warning: {loss}")
            else:
                self.fail(str(loss))
        if not self._changes:
            self.fail("no row was derived")
        lines = []
        for path, change in sorted(self._changes.items()):
            state = "written" if change.written else "already current"
            lines.append(
                f"{path}: {counted(change.rows, 'row')} in {counted(change.arcs, 'arc')}, {state}"
            )
            if change.kept:
                self.complain(
                    f"{path}: it keeps {counted(change.kept, 'earlier row')} that the same hours "
                    "did not give this time; --force drops them"
                )
            if change.dropped:
                self.complain(f"{path}: --force has dropped {counted(change.dropped, 'row')}")
        if unused := [f"{count:,} {reason}" for reason, count in self._unused.items() if count]:
            lines.append(f"records not used: {', '.join(unused)}")
        return lines

    def _write(self) -> None:
        """Add the waiting rows to their days, one satellite at a time."""
        groups: dict[tuple[str, bool], list[Derived]] = {}
        for part in self._waiting:
            groups.setdefault((part.satellite.code, part.simulated), []).append(part)
        self._waiting = []
        for parts in groups.values():
            try:
                changes = self._folder.add(parts, self._force)
            except FileRefusedError as error:
                self._losses["refused", str(error)] += sum(len(part.rows) for part in parts)
                continue
            for change in changes:
                if earlier := self._changes.get(change.path):
                    change.written |= earlier.written
                    change.kept += earlier.kept
                    change.dropped += earlier.dropped
                self._changes[change.path] = change
