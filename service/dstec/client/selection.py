"""A subscriber's filters, as subjects."""

import re
from collections.abc import Iterable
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
}


def _chosen(choice: Choice, name: str, pattern: str, form: str) -> list[str]:
    values = [choice] if isinstance(choice, str) else list(choice or ())
    for value in values:
        if not re.fullmatch(pattern, value, re.I | re.ASCII):
            raise ValueError(f"{name} must be {form}, not {value!r}")
    return sorted({value.upper() for value in values})


class Selection:
    """With no types named, only those that can answer to every given filter are selected."""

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
        self._named = _chosen(types, "type", "|".join(TYPES), "one of " + ", ".join(TYPES))

    def subjects(self) -> list[str]:
        filters = dict(zip(_FILTERS, (self.products, self.satellites, self.beacons), strict=True))
        given = {name for name, values in filters.items() if values}
        types = [each.lower() for each in self._named]
        found = []
        for kind in types or [kind for kind in TYPES if given <= set(_ANSWERS_TO[kind])]:
            if kind in ("alert", "score"):
                found.append(f"dstec.{kind}.>")
            else:
                tokens = combinations(*(filters[name] or ["*"] for name in _ANSWERS_TO[kind]))
                found += [".".join(("dstec", kind, *each)) for each in tokens]
        return found

    def admits_file(self, name: FileName) -> bool:
        products, satellites = self.products or [name.product], self.satellites or [name.satellite]
        return name.product in products and name.satellite in satellites

    def admits(self, message: Message) -> bool:
        """The part of the filter that a subject cannot do."""
        if isinstance(message, Alert) and self.satellites and message.satellite:
            return message.satellite in self.satellites
        return True
