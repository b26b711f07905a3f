"""The former home of the reconciler's protocols."""

from datetime import date
from typing import NamedTuple

from dstec.daemon.sources.archive.holdings import StreamHoldings
from dstec.daemon.sources.archive.protocols import (
    Download,
    Holdings,
    ListedFile,
    NoHoldings,
    Remote,
)
from dstec.daemon.sources.source import NotTakenError

__all__ = ["Download", "Holdings", "ListedFile", "NoHoldings", "Remote", "Search", "StreamHoldings"]


class Search(NamedTuple):
    newest: date | None
    requests: int
    error: NotTakenError | None = None
