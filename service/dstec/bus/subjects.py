"""Subjects, as subscribers see them. Writers use dstec-in.>, which the stream renames."""

import re
import unicodedata

from dstec.messages import Alert, Arc, File, Message, Record, Retraction
from dstec.product.names import FileName

STREAM = "DSTEC"
ALERT_STATE = "dstec.state.alerts"
ALL_STATUSES = "dstec.state.status.>"
ALL_SCORE_STATES = "dstec.state.score.>"

_SOUND = re.compile(r"dstec(\.[A-Za-z0-9_-]{1,120})+")


def token(text: str) -> str:
    """Foreign text as one subject token, with no dot, wildcard or space."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9_-]+", "_", plain).strip("_")[:100] or "_"


def inbound(subject: str) -> str:
    """The server reports a bad subject only as an incomplete batch, so it is checked here."""
    if not _SOUND.fullmatch(subject):
        raise ValueError(f"{subject!r} is not a subject of the stream")
    return "dstec-in" + subject.removeprefix("dstec")


def subject_of(message: Message) -> str:
    kind = message.__struct_config__.tag
    if isinstance(message, Record | Arc | Retraction):
        return f"dstec.{kind}.{message.product}.{message.satellite}.{message.prn}"
    if isinstance(message, File):
        return f"dstec.file.{message.product}.{message.satellite}"
    if isinstance(message, Alert):
        return f"dstec.alert.{message.kind}.{message.key}"
    return f"dstec.score.{token(message.map)}"


def checkpoint_subject(name: FileName) -> str:
    return f"dstec.state.checkpoint.{name.key}"


def score_state_subject(map_name: str) -> str:
    return f"dstec.state.score.{token(map_name)}"


def status_subject(name: FileName) -> str:
    return f"dstec.state.status.{name.key}"
