"""What a subscriber or a scientist uses: subscriptions, folding, files, tables and schemas."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dstec.client.subscription import Subscription, subscribe

__all__ = ["Subscription", "subscribe"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """A subscription loads NATS and asyncio, which reading a file should not wait for."""
        if name not in __all__:
            raise AttributeError(f"module 'dstec.client' has no attribute {name!r}")
        from dstec.client import subscription

        return getattr(subscription, name)
