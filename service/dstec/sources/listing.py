"""The product's files in a directory listing. No I/O.

Only link targets count: nginx cuts long link texts, and a listing's minutes and rounded sizes
cannot show that a file is unchanged.
"""

import html
import re

from yarl import URL

from dstec.product.names import FileName, is_temporary, parse_name

MAX_LISTING_BYTES = 8 * 2**20

# html.parser takes seconds over a listing of the largest size, and the event loop would wait.
_LINK = re.compile(
    r"""<a\s(?:[^<>]{0,300}?\s)??href\s{0,9}=\s{0,9}(?:"([^"<>]*)"|'([^'<>]*)'|([^\s"'<>]+))""",
    re.I,
)
_INDEX = re.compile(r"index of|directory listing|parent directory|href=[\"']?\.\./", re.I)
_MAX_FILES = 2000


def files_in(page: str, directory: URL) -> list[tuple[FileName, URL]] | None:
    """The files directly in `directory`, or None if the page is no listing at all."""
    found: dict[str, tuple[FileName, URL]] = {}
    folder = directory.parts[:-1] if directory.path.endswith("/") else directory.parts
    base = directory if directory.path.endswith("/") else directory / ""
    for link in _LINK.finditer(page):
        target = link[link.lastindex or 0]
        if len(target) < 30 or len(target) > 2000:
            continue
        try:
            url = base.join(URL(html.unescape(target).strip())).with_fragment(None)
            inside = _origin(url) == _origin(base) and url.parts[:-1] == folder
        except (ValueError, IndexError):  # yarl raises the second for some malformed hosts.
            continue
        name = parse_name(url.name) if inside and not {"/", "\\"} & set(url.name) else None
        if name and not is_temporary(url.name):
            found.setdefault(url.name, (name, url.with_user(None)))
        if len(found) == _MAX_FILES:
            break
    if not found and page.strip() and not _INDEX.search(page) and _is_error_page(page):
        return None
    return list(found.values())


def _origin(url: URL) -> tuple[str, str | None, int | None]:
    return url.scheme, url.host, url.port


def _is_error_page(page: str) -> bool:
    """A listing in an unknown style may be empty, but it does not speak of trouble."""
    words = r"error|unavailable|maintenance|denied|forbidden|gateway|log ?in|sign ?in|captcha"
    return bool(re.search(words, page, re.I))
