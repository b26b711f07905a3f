"""The fields that tie a stored record, arc or retraction to its checkpoint."""

from msgspec import Struct


class Heading(Struct, frozen=True, gc=False):
    type: str
    arc: str
    revision: int
