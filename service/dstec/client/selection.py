"""The filters that subscribers and tables share, and the subjects that they select."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from itertools import product as combinations

from dstec.base.wording import excerpt
from dstec.formats.ionosphere.sites import BEACONS, position_labels
from dstec.formats.parsing.names import FileName
from dstec.messages import TYPES, Alert, Message

Choice = str | Iterable[str] | None

_TOKENS = ("product", "satellite", "beacon")  # Of a subject, in their order.
_FILTERS = (*_TOKENS, "site")
# The filters that each type can answer to. An alert's is no token of its subject.
_ANSWERS_TO = {
    "record": _FILTERS,
    "arc": _FILTERS,
    "retraction": _FILTERS,
    "file": _FILTERS[:2],
    "alert": ("satellite",),
    "score": (),
    "activity": (),
}


def values_in(choice: Choice, name: str) -> list[str]:
    """The texts of a filter, which is one text or any iterable. Raises ValueError.

    Nulls are left out, as a column of a table may have them, and they select nothing.
    """
    given: object = choice
    for method in ("to_pylist", "tolist"):  # Of pyarrow, and of NumPy and pandas.
        given = getattr(given, method)() if hasattr(given, method) else given
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        given = [given]
    values = []
    for value in given:
        if isinstance(value, str):
            values.append(value)
        elif repr(value) not in ("None", "nan", "<NA>"):
            raise ValueError(f"{name} must be a text or several texts, not {value!r}")
    return list(dict.fromkeys(values))


def site_key(name: str) -> str:
    """A site's name without case, accents, spaces and punctuation, which make no difference."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold())


def _site_keys(name: str) -> set[str]:
    """The keys that select a site: its name, and its label from before it had a name."""
    beacon = next((each for each in BEACONS.values() if each.name == name), None)
    return {site_key(each) for each in (name, *(position_labels(beacon) if beacon else ()))}


def _chosen(choice: Choice, name: str, pattern: str, form: str) -> list[str]:
    """Check one filter's values, and give them sorted and in capitals."""
    values = values_in(choice, name)
    for value in values:
        if not re.fullmatch(pattern, value, re.I | re.ASCII):
            raise ValueError(f"{name} must be {form}, not {value!r}")
    return sorted({value.upper() for value in values})


class Selection:
    """The messages that a subscriber wants, by type, product, satellite, beacon and site.

    With no types named, only those that can answer to every given filter are selected.
    """

    def __init__(
        self,
        types: Choice = None,
        product: Choice = None,
        satellite: Choice = None,
        beacon: Choice = None,
        site: Choice = None,
    ) -> None:
        self.products = _chosen(product, "product", "NRT|FIN", "NRT or FIN")
        self.satellites = _chosen(satellite, "satellite", "[A-Z0-9]{3}", "a code such as H2C")
        self.beacons = _chosen(beacon, "beacon", r"L\d{2,3}", "a PRN such as L152")
        self.sites = {site_key(each): each for each in values_in(site, "site")}
        named = _chosen(types, "type", "|".join(TYPES), "one of " + ", ".join(TYPES))
        choices = {
            "types": (types, [each.lower() for each in named]),
            "product": (product, self.products),
            "satellite": (satellite, self.satellites),
            "beacon": (beacon, self.beacons),
            "site": (site, sorted(self.sites)),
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
                names = _ANSWERS_TO[kind][: len(_TOKENS)]
                tokens = combinations(*(filters.get(name, ["*"]) for name in names))
                found += [".".join(("dstec", kind, *each)) for each in tokens]
        return found

    def covers(self, other: "Selection") -> bool:
        """Whether this selects every message that `other` does."""
        own, theirs = self.subjects(), other.subjects()
        by_satellite = self.satellites and "dstec.alert.>" in theirs
        if by_satellite and not (other.satellites and {*other.satellites} <= {*self.satellites}):
            return False
        if self.sites and not (other.sites and other.sites.keys() <= self.sites.keys()):
            return False
        return all(any(fnmatchcase(subject, pattern) for pattern in own) for subject in theirs)

    def admits_file(self, name: FileName) -> bool:
        products, satellites = self.products or [name.product], self.satellites or [name.satellite]
        return not self.is_empty and name.product in products and name.satellite in satellites

    def admits_site(self, label: str) -> bool:
        """Whether a site is selected, by its name or else its position, as in the `site` column."""
        return not (self.sites and _site_keys(label).isdisjoint(self.sites))

    def unknown_sites(self, labels: Iterable[str], holder: str = "this data") -> list[str]:
        """A sentence for each chosen site that is not among `labels`, as it may be misspelt."""
        if not self.sites:
            return []
        met, sentences = {key: each for each in labels for key in _site_keys(each)}, []
        for key, given in self.sites.items():
            if key not in met:
                near = difflib.get_close_matches(key, met, 1)
                hint = f"; did you mean {excerpt(met[near[0]])}?" if near else ""
                sentences.append(f"{holder} has no site named {excerpt(given)}{hint}")
        return sentences

    def admits(self, message: Message) -> bool:
        """Apply the part of the filter that a subject cannot: the satellite of an alert."""
        if isinstance(message, Alert) and self.satellites and message.satellite:
            return message.satellite in self.satellites
        return True
