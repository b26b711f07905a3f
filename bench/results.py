"""One line of the benchmark's report."""

from typing import NamedTuple


class Result(NamedTuple):
    measure: str
    target: str
    found: str
    met: bool | None
    detail: str

    def __str__(self):
        verdict = {True: "met", False: "MISSED", None: ""}[self.met]
        return f"| {self.measure} | {self.target} | {self.found} | {verdict} | {self.detail} |"
