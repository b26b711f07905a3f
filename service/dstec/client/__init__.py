"""What a subscriber or a scientist uses: subscriptions, folding, files, tables and schemas."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dstec.client.frame import dataframe
    from dstec.client.subscription import Subscription, subscribe

__all__ = ["Subscription", "dataframe", "subscribe"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """These load asyncio and more, which reading a file should not wait for."""
        if name not in __all__:
            raise AttributeError(f"module 'dstec.client' has no attribute {name!r}")
        module = "frame" if name == "dataframe" else "subscription"
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)
