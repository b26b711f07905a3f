"""Addresses that a server has given. No I/O."""

import string
from urllib.parse import quote, urljoin, urlsplit

from yarl import URL

# yarl would rewrite %2F as / and %7E as ~, which breaks the signature of a signed address.
_KEPT = "".join(set(string.punctuation) - set('"<>'))


def resolve(base: URL, target: str) -> URL:
    """A link or a redirect, byte for byte but for what no request can hold. Raises ValueError."""
    target = target.strip().partition("#")[0]
    target = quote(target, safe=_KEPT, errors="surrogateescape")
    parts = urlsplit(urljoin(str(base), target))
    try:
        origin = URL(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}")
    except IndexError:  # yarl raises this for some malformed hosts.
        raise ValueError("malformed host") from None
    query = f"?{parts.query}" if parts.query else ""
    return URL(f"{origin}{parts.path}{query}", encoded=True)
