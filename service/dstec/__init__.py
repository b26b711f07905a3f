"""A live, exactly-once event stream from CAS's DORIS dSTEC files.

The names in `__all__` are the public API. Every module of the package is internal.
"""

import importlib
from typing import TYPE_CHECKING

from dstec.client.fold import Fold
from dstec.errors import (
    BrokerError,
    DstecError,
    FileRefusedError,
    MissingDataWarning,
    SubscriptionWarning,
)
from dstec.messages import Activity, Alert, Arc, File, Message, Record, Retraction, Score
from dstec.version import __version__

if TYPE_CHECKING:
    from dstec.client.subscription import Subscription, subscribe
    from dstec.extras.maps.inputs import score
    from dstec.extras.tables.dataframe import dataframe
    from dstec.extras.tables.files import read

__all__ = [
    "Activity",
    "Alert",
    "Arc",
    "BrokerError",
    "DstecError",
    "File",
    "FileRefusedError",
    "Fold",
    "Message",
    "MissingDataWarning",
    "Record",
    "Retraction",
    "Score",
    "Subscription",
    "SubscriptionWarning",
    "__version__",
    "dataframe",
    "read",
    "score",
    "subscribe",
]

_LAZY = {
    "Subscription": "dstec.client.subscription",
    "dataframe": "dstec.extras.tables.dataframe",
    "read": "dstec.extras.tables.files",
    "score": "dstec.extras.maps.inputs",
    "subscribe": "dstec.client.subscription",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import a name at its first use, so that a program loads only what it needs."""
        if name not in _LAZY:
            raise AttributeError(f"module 'dstec' has no attribute {name!r}")
        return getattr(importlib.import_module(_LAZY[name]), name)
