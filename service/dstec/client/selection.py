"""A subscriber's filters, as subjects."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from itertools import product as combinations

from dstec.messages import TYPES, Alert, Message
from dstec.parsing.names import FileName

Choice = str | Iterable[str] | None

_FILTERS = ("product", "satellite", "beacon")
# The filters that each type can answer to. All but an alert's are tokens of its subject.
_ANSWERS_TO = {
    "record": _FILTERS,
    "arc": _FILTERS,
    "retraction": _FILTERS,
    "file": _FILTERS[:2],
    "alert": ("satellite",),
    "score": (),
    "activity": (),
}


def _chosen(choice: Choice, name: str, pattern: str, form: str) -> list[str]:
    """Check one filter's values, and give them sorted and in capitals."""
    values = [choice] if isinstance(choice, str) else list(choice or ())
    for value in values:
        if not re.fullmatch(pattern, value, re.I | re.ASCII):
            raise ValueError(f"{name} must be {form}, not {value!r}")
    return sorted({value.upper() for value in values})


class Selection:
    """The messages that a subscriber wants, by type, product, satellite and beacon.

    With no types named, only those that can answer to every given filter are selected.
    """

    def __init__(
        self,
        types: Choice = None,
        product: Choice = None,
        satellite: Choice = None,
        beacon: Choice = None,
    ) -> None:
        self.products = _chosen(product, "product", "NRT|FIN", "NRT or FIN")
        self.satellites = _chosen(satellite, "satellite", "[A-Z0-9]{3}", "a code such as H2C")
        self.beacons = _chosen(beacon, "beacon", r"L\d{2,3}", "a PRN such as L152")
        named = _chosen(types, "type", "|".join(TYPES), "one of " + ", ".join(TYPES))
        choices = {
            "types": (types, [each.lower() for each in named]),
            "product": (product, self.products),
            "satellite": (satellite, self.satellites),
            "beacon": (beacon, self.beacons),
        }
        # None is no filter, and an empty list is one that nothing passes.
        self._given = {name: found for name, (given, found) in choices.items() if given is not None}
        self.is_empty = not all(self._given.values())

    def filters(self) -> dict[str, list[str]]:
        """The filters that were given, by the names of their arguments."""
        return dict(self._given)

    def subjects(self) -> list[str]:
        """The subjects that hold the selected messages."""
        if self.is_empty:
            return ["dstec.nothing"]  # To the broker, no subject at all means every subject.
        filters, found = self.filters(), []
        types = filters.pop("types", None)
        for kind in types or [kind for kind in TYPES if filters.keys() <= set(_ANSWERS_TO[kind])]:
            if kind in ("alert", "score", "activity"):
                found.append(f"dstec.{kind}.>")
            else:
                tokens = combinations(*(filters.get(name, ["*"]) for name in _ANSWERS_TO[kind]))
                found += [".".join(("dstec", kind, *each)) for each in tokens]
        return found

    def covers(self, other: "Selection") -> bool:
        """Whether this selects every message that `other` does."""
        own, theirs = self.subjects(), other.subjects()
        by_satellite = self.satellites and "dstec.alert.>" in theirs
        if by_satellite and not (other.satellites and {*other.satellites} <= {*self.satellites}):
            return False
        return all(any(fnmatchcase(subject, pattern) for pattern in own) for subject in theirs)

    def admits_file(self, name: FileName) -> bool:
        products, satellites = self.products or [name.product], self.satellites or [name.satellite]
        return not self.is_empty and name.product in products and name.satellite in satellites

    def admits(self, message: Message) -> bool:
        """Apply the part of the filter that a subject cannot: the satellite of an alert."""
        if isinstance(message, Alert) and self.satellites and message.satellite:
            return message.satellite in self.satellites
        return True
