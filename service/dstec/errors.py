"""The errors that a user is meant to read."""

import contextlib
from collections.abc import Iterator
from typing import Literal

from dstec.redaction import scrub

# Why a file is refused, for code that treats the cases apart. "other_format" is a file of
# another kind altogether, and "invalid" is every other fault.
RefusalCode = Literal["empty", "other_format", "misnamed", "invalid"]


class DstecError(Exception):
    """Something that the user can put right. The text says what and how."""

    def __str__(self) -> str:
        return scrub(super().__str__())


class FileRefusedError(DstecError):
    """A file cannot be used. `line` is None when no one line is to blame."""

    def __init__(
        self, file: str, cause: str, line: int | None = None, code: RefusalCode = "invalid"
    ) -> None:
        super().__init__(file, cause, line)
        self.file = file
        self.cause = cause
        self.line = line
        self.code = code

    @property
    def problem(self) -> str:
        """The cause with its line, but without the file's name."""
        return self.cause if self.line is None else f"line {self.line}: {self.cause}"

    def __str__(self) -> str:
        return scrub(f"{self.file}: {self.problem}")


class ContentError(Exception):
    """Bad content, from code that has the bytes but does not know which file they are."""

    def __init__(self, cause: str, line: int | None = None, code: RefusalCode = "invalid") -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line
        self.code = code


@contextlib.contextmanager
def refusing(file: str) -> Iterator[None]:
    """Turn a ContentError into a FileRefusedError that names the file."""
    try:
        yield
    except ContentError as error:
        raise FileRefusedError(file, error.cause, error.line, error.code) from None


class BrokerError(DstecError):
    """The broker did not do as asked. Trying again may work."""


def describe(error: BaseException) -> str:
    """The text of an error, or its type where it has none, as time-outs do not."""
    return scrub(str(error)) or type(error).__name__


class MissingDataWarning(UserWarning):
    """A result lacks data that was once there. The text says which, and how to get it back."""


class SubscriptionWarning(UserWarning):
    """A subscription cannot read or cannot save its position, or its stream has gone back."""
