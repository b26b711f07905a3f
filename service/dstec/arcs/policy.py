"""What the user has chosen about arcs."""

from msgspec import Struct

from dstec.arcs.site_stats import Thresholds
from dstec.ionosphere.sites import SiteTable


class Policy(Struct, frozen=True):
    """The settings that decide how versions are taken and when arcs complete."""

    sites: SiteTable
    quiet_after_s: float = 1800
    bridge_s: float = 600  # Holes shorter than this are left out of a file's coverage.
    disturbance: Thresholds = Thresholds()
    simulated: bool = False
    once: bool = False  # The process ends when it has taken what is there.
    complete_all: bool = False
    force: bool = False
    rolling: bool = False  # A file holds only the latest passes.
    restore: bool = False  # A file whose messages have expired is published again.
