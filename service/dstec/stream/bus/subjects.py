"""Subjects, as subscribers see them. Writers use dstec-in.>, which the stream renames."""

import re
import unicodedata

STREAM = "DSTEC"

_SOUND = re.compile(r"dstec(\.[A-Za-z0-9_-]{1,120})+")


def token(text: str) -> str:
    """Foreign text as one subject token, with no dot, wildcard or space."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9_-]+", "_", plain).strip("_")[:100] or "_"


def inbound(subject: str) -> str:
    """The subject that a writer publishes on, for one that subscribers see.

    It is checked here, since the server reports a bad subject only as an incomplete batch.
    """
    if not _SOUND.fullmatch(subject):
        raise ValueError(f"{subject!r} is not a subject of the stream")
    return "dstec-in" + subject.removeprefix("dstec")
