"""The broker's errors as types and codes, and the cure for each cause that has one."""

from typing import Literal

from dstec.errors import BrokerError

Cause = Literal[
    "disk_full", "stream_full", "consumer_limit", "fence_stuck", "old_server", "file_blocked"
]

NO_LEADER = 10008
STORAGE_LIMIT = (10002, 10023, 10047)  # Of the account or the server, and not of the stream.
_STORE_FAILED = 10077
_CONSUMER_LIMIT = 10026

DISK_CURE = "free some space on the broker's disk, and then restart that NATS server"


class DiagnosedError(BrokerError):
    """A failure with a `cause`. Its text ends with the cure, unless that is None."""

    def __init__(self, text: str, cause: Cause | None) -> None:
        super().__init__(text)
        self.cause = cause


class JetStreamError(DiagnosedError):
    """An error that JetStream answered with. `code` is its err_code."""

    def __init__(self, code: int, description: str) -> None:
        cause, cure = _diagnosis(code, description)
        super().__init__(f"the broker answered: {description} ({code}){cure}", cause)
        self.code = code


class NoAnswerError(BrokerError):
    """The connection stands, but a request had no answer in time."""


def cause_of(error: BrokerError) -> Cause | None:
    """The diagnosed cause of an error, if it has one."""
    return error.cause if isinstance(error, DiagnosedError) else None


def _diagnosis(code: int, description: str) -> tuple[Cause | None, str]:
    """The cause of one of JetStream's errors, and the cure to add to its text."""
    if code == _CONSUMER_LIMIT:
        return "consumer_limit", (
            ". The stream has reached its limit of consumers: delete unused ones, such as old "
            "dstec-bookmark-* (`nats consumer rm DSTEC NAME`), or raise its max_consumers"
        )
    # NATS has one code for every failed write, so only its text tells a limit from a disk.
    if code in STORAGE_LIMIT or (code == _STORE_FAILED and "maximum" in description):
        return "stream_full", ". The stream is full: raise nats.max_bytes, or the broker's storage"
    if code == _STORE_FAILED:
        return "disk_full", f". Its disk is full or failing: {DISK_CURE}"
    return None, ""
