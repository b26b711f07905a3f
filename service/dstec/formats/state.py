"""The version of the stored formats, and the one way to read them."""

from typing import TypeVar

import msgspec
from msgspec import Struct

from dstec.errors import DstecError

FORMAT = 1
# Of a derived file's status and checkpoint alone, which an older release would take for CAS's.
DERIVED_FORMAT = 100 + FORMAT


class State(Struct, tag_field="type", kw_only=True):
    """Anything kept under dstec.state.>. Times are Unix seconds unless named an epoch."""

    schema: int = 1
    format: int = FORMAT


class _Versioned(Struct):
    """The one field that every stored state has in every format."""

    format: int


S = TypeVar("S", bound=State)


def load_state(payload: bytes, kind: type[S]) -> S:
    """Decode a stored state.

    A newer format is refused, since to read it as this one could repeat or lose records.
    """
    try:
        stored = msgspec.json.decode(payload, type=_Versioned).format
        if stored > FORMAT and stored != DERIVED_FORMAT:
            raise DstecError(
                f"the stream holds state in format {stored}, and this release reads up to "
                f"format {FORMAT}: upgrade doris-dstec"
            )
        return msgspec.json.decode(payload, type=kind)
    except msgspec.DecodeError as error:
        raise DstecError(f"a stored {kind.__name__} cannot be read: {error}") from None
