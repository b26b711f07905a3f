"""Values as they are written for a person."""

from datetime import UTC, datetime

from dstec.redaction import scrub, split_login


def printable(text: str) -> str:
    """Escape control characters and undecodable bytes, so that foreign text stays text.

    Credentials are hidden too.
    """
    text = scrub(text)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def excerpt(text: str, limit: int = 40) -> str:
    """The start of some foreign text, in quotes."""
    text = scrub(text[: limit + 1000])  # Before the cut, which could leave half a password.
    return f"'{printable(text[:limit])}{'...' if len(text) > limit else ''}'"


def duration(seconds: float) -> str:
    """Seconds in the unit that suits their size, such as "40 min" or "2.5 days"."""
    if abs(seconds) < 120:
        return f"{seconds:.0f} s"
    if abs(seconds) < 2 * 3600:
        return f"{seconds / 60:.0f} min"
    if abs(seconds) < 2 * 86400:
        return f"{seconds / 3600:.1f} h"
    return f"{seconds / 86400:.1f} days"


def moment(unix_s: float) -> str:
    """A Unix time to the minute, such as "2025-09-22 12:00 UTC"."""
    return f"{datetime.fromtimestamp(unix_s, UTC):%Y-%m-%d %H:%M} UTC"


def counted(count: int, noun: str) -> str:
    """A number and its noun, such as "1 file" or "1,200 files"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def is_url(location: str) -> bool:
    """Whether a user's text is an address, such as s3://bucket, and not a path."""
    return "://" in location


def without_secrets(url: str) -> str:
    """An address without user, password or query."""
    scheme, _, rest = split_login(url.strip())
    return scheme + rest.partition("?")[0]


def capitalised(text: str) -> str:
    """Begin a sentence with a capital, unless it begins with a name or a command."""
    first = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first.isalpha() and first != "dstec" else text
