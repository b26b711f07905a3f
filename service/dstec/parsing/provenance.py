"""Whose data it is, and whether it is real. Data that differs in either is kept apart."""

from collections.abc import Iterable
from typing import NamedTuple

from dstec.errors import DstecError
from dstec.parsing.names import CAS, DERIVED, FileName

_WHOSE = {CAS: "CAS's data", DERIVED: "derived data (DRV0)"}


class Provenance(NamedTuple):
    """The kind of data that a file, a stream or a dataset holds."""

    simulated: bool = False
    producer: str = CAS

    @property
    def label(self) -> str:
        """A few words for a title or a header."""
        return f"{'simulated ' * self.simulated}{'derived ' * (self.producer != CAS)}DORIS dSTEC"

    def refuse_other(self, offered: "Provenance", holder: str, cure: str) -> None:
        """Raise DstecError unless `holder`, which has this kind of data, may take `offered`."""
        if offered.simulated != self.simulated:
            held, rule = "simulated data" if self.simulated else "real data", "real and simulated"
        elif offered.producer != self.producer:
            held = f"{_WHOSE[self.producer]}, so {_WHOSE[offered.producer]} is refused"
            rule = "two producers'"
        else:
            return
        raise DstecError(f"{holder} holds {held}, and {rule} data never mix: {cure}")


def mixed_producers(names: Iterable[FileName]) -> list[str]:
    """A sentence if these files are not all of one producer."""
    sentence = (
        "there are files of two producers, CAS and DRV (derived), which may hold the same passes: "
        "give one producer's at a time, or compare the two with `dstec compare`"
    )
    return [sentence] if len({name.producer for name in names}) > 1 else []
