"""The subject of each message and of each stored state."""

from datetime import date

from dstec.formats.parsing.names import FileName
from dstec.messages import Activity, Alert, Arc, File, Message, Record, Retraction
from dstec.stream.bus.subjects import token

ARC_KINDS = ("record", "arc", "retraction")  # The types that a checkpoint counts.
ACTIVITY_STATE = "dstec.state.activity"
ALERT_STATE = "dstec.state.alerts"
CHECKPOINTS = "dstec.state.checkpoint."
ALL_STATUSES = "dstec.state.status.>"
ALL_SCORE_STATES = "dstec.state.score.>"


def subject_of(message: Message) -> str:
    """The subject on which subscribers get a message."""
    kind = message.__struct_config__.tag
    if isinstance(message, Record | Arc | Retraction):
        return f"dstec.{kind}.{message.product}.{message.satellite}.{message.prn}"
    if isinstance(message, File):
        return f"dstec.file.{message.product}.{message.satellite}"
    if isinstance(message, Alert):
        return f"dstec.alert.{message.kind}.{message.key}"
    if isinstance(message, Activity):
        return f"dstec.activity.{message.zone}"
    return f"dstec.score.{token(message.map)}"


def levels_subject(name: FileName) -> str:
    return f"dstec.state.levels.{name.key}"


def readings_subject(day: date) -> str:
    return f"dstec.state.readings.{day:%Y%j}"


def checkpoint_subject(name: FileName) -> str:
    return CHECKPOINTS + name.key


def score_state_subject(map_name: str) -> str:
    return f"dstec.state.score.{token(map_name)}"


def status_subject(name: FileName) -> str:
    return f"dstec.state.status.{name.key}"
