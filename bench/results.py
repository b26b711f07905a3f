"""One line of the benchmark's report."""

from typing import NamedTuple


class Result(NamedTuple):
    measure: str
    target: str
    found: str
    met: bool
    detail: str

    def __str__(self):
        verdict = "met" if self.met else "MISSED"
        return f"| {self.measure} | {self.target} | {self.found} | {verdict} | {self.detail} |"
