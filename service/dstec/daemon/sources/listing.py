"""Reading a directory listing, and telling one from any other page. No I/O.

A page is a listing only on positive evidence: it names files in its own folder, or it has the
form of a known server's listing. Words such as "login" prove nothing, as they depend on the
language. Times and sizes are not read: minutes and rounded sizes cannot show that a file is
unchanged.
"""

import html
import re
import string
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

import msgspec
from msgspec import Struct
from yarl import URL

from dstec.base.wording import excerpt
from dstec.formats.parsing.names import parse_name

MAX_LISTING_BYTES = 8 * 2**20

# html.parser takes many seconds over a listing of the largest size.
_LINK = re.compile(
    r"""<a\s(?:[^<>]{0,300}?\s)??href\s{0,9}=\s{0,9}(?:"([^"<>]*)"|'([^'<>]*)'|([^\s"'<>]+))""",
    re.I,
)
_HEADING = re.compile(r"<(?:title|h1|h2)\b[^<>]{0,200}>([^<]{1,500})", re.I)
_INDEX_OF = re.compile(r"\s*(?:index of|directory listing (?:for|of)|directory:)(?:\s|$)", re.I)
_INTERACTIVE = re.compile(r"<(?:script|form|input|iframe)\b|http-equiv=.?refresh", re.I)
_PASSWORD = re.compile(r"<input\b[^<>]{0,300}type\s{0,9}=\s{0,9}[\"']?password", re.I)
_XML_ROOT = re.compile(r"(?:<\?xml[^<>]*>\s*)?<(list|ListBucketResult)[\s/>]")
_XML_ENTRY = re.compile(r"<(file|directory|Key|Prefix)(?:\s[^<>]{0,300})?>([^<>]{1,2000})<")
_PRODUCT_NAME = re.compile(r"(?:CAS|DRV)\dOPS[\w.]{20,60}", re.I | re.ASCII)
_DATA_FILE = re.compile(r".\.(?:gz|z|zip|bz2|xz|zst|inx|\d\di|dstec|md5|sha\d+)$|^\w+SUMS$", re.I)
_PLAIN_NAME = re.compile(r"\w[\w.-]{0,254}", re.ASCII)
# yarl would rewrite %2F as / and %7E as ~, which breaks the signature of a signed address.
_KEPT = "".join(set(string.punctuation) - set('"<>'))


class NoListingError(Exception):
    """The text says what the page is instead."""


class Listing(Struct):
    """The entries of one folder. `kind` names the form of the page, for people."""

    kind: str
    files: dict[str, URL] = {}
    folders: set[str] = set()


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


def read_listing(page: str, asked: URL, served: URL) -> Listing:
    """What is directly in a folder. `served` is where redirects led. Raises NoListingError."""
    page = page.lstrip("\ufeff \t\r\n")
    is_page = served.name.lower().startswith("index.")
    folder = served if served.path.endswith("/") else (served.parent if is_page else served) / ""
    listing = _read(page, folder)
    holds_product = listing is not None and any(map(parse_name, listing.files))
    # An archive may move, but a day's folder keeps its name. A home page may be a listing too.
    if not holds_product and _dated_part(asked) not in ("", _dated_part(folder)):
        where = excerpt(f"{served.origin()}{served.path}", 120)
        raise NoListingError(
            f"the server redirects to {where}, which is {_what(page, listing)} and not this folder"
        )
    if listing is None:
        raise NoListingError(f"the server sent {_what(page, None)} in place of a listing")
    is_day = "/" in _dated_part(asked)
    if is_day and not holds_product and (names := _product_names(page)):
        raise NoListingError(
            f"the listing names {excerpt(names[0], 60)}, but has no link to it in the same folder"
        )
    return listing


def read_bucket_page(page: str, prefix: str, folder: URL) -> tuple[Listing, dict[str, str]]:
    """One page of a bucket's keys under `prefix`, and the query for the next, if there is one.

    Raises NoListingError, also if the server has not heeded the prefix.
    """
    page = page.lstrip("\ufeff \t\r\n")
    root = _XML_ROOT.match(page)
    if not root or root[1] != "ListBucketResult":
        raise NoListingError(f"the server sent {_what(page, None)} in place of a listing")
    _refuse_cut_short(page, root[1])
    own = re.sub(r"<CommonPrefixes>.{0,2100}?</CommonPrefixes>", "", page, flags=re.S)
    if _xml_text(own, "Prefix") != prefix:
        raise NoListingError("the bucket's listing is not of the folder that was asked for")
    keys = [html.unescape(text) for _, text in _XML_ENTRY.findall(page)]
    names = (quote(key.removeprefix(prefix)) for key in keys if key.startswith(prefix))
    query = {}
    if _xml_text(page, "IsTruncated") == "true":
        # A server that knows only the first form of the request goes on from a marker.
        marker = _xml_text(page, "NextMarker") or max(keys, default="")
        token = _xml_text(page, "NextContinuationToken")
        query = {"continuation-token": token} if token else {"marker": marker}
    return _collect("S3 XML", names, folder), query


def _xml_text(page: str, tag: str) -> str:
    found = re.search(rf"<{tag}>([^<]*)<", page)
    return html.unescape(found[1]) if found else ""


def _refuse_cut_short(page: str, root: str) -> None:
    if not re.search(rf"</{root}>|<{root}\s*/>", page[-200:]):
        raise NoListingError("the listing was cut short")


def _read(page: str, folder: URL) -> Listing | None:
    """Read the page as JSON, XML, plain names or HTML. None if it is no listing."""
    if page.startswith(("[", "{")):
        return _from_json(page, folder)
    if root := _XML_ROOT.match(page):
        return _from_xml(page, root[1], folder)
    if "<" not in page:
        names = page.split()
        listing = _collect("plain names", map(quote, names), folder)
        is_list = len(names) == len(page.strip().splitlines())
        return listing if is_list and _holds_data(listing) else None
    targets = (html.unescape(link[link.lastindex or 0]) for link in _LINK.finditer(page))
    kind = _kind_of_html(page, folder)
    listing = _collect(kind or "plain links", targets, folder)
    if any(map(parse_name, listing.files)):
        return listing
    if _PASSWORD.search(page):
        return None
    is_plain = _holds_data(listing) or _is_bare_index(page)
    return listing if kind or (is_plain and not _INTERACTIVE.search(page)) else None


def _kind_of_html(page: str, folder: URL) -> str | None:
    """The server whose listing this page has the form of, if any."""
    headings = [html.unescape(each).strip() for each in _HEADING.findall(page[:200_000])]
    if "[To Parent Directory]" in page:
        return "IIS"
    if "caddyserver.com" in page and re.search(r"""class=["']?listing""", page):
        return "Caddy"
    if any(each.lower().startswith("directory listing for ") for each in headings):
        return "Python http.server"
    if any(map(_INDEX_OF.match, headings)):
        if "Parent Directory" in page:
            return "Apache"
        return "nginx HTML" if '<a href="../">../</a>' in page else "HTML index"
    # In any language, a listing is headed by its folder's path and links to the one above.
    path = _dated_part(folder)
    named = path and any(each.rstrip("/").endswith(path) for each in headings)
    above = {"..", "../", folder.parent.path.rstrip("/") + "/"} if named else set()
    links_up = named and any(link[link.lastindex or 0] in above for link in _LINK.finditer(page))
    return "HTML index" if links_up and not _INTERACTIVE.search(page) else None


def _is_bare_index(page: str) -> bool:
    """Whether the page has a link to the folder above, and nothing else to read."""
    words = re.sub(r"<[^<>]*>", " ", page[:2000]).lower().split()
    links_up = re.search(r"""href=["']?\.\./?["'>]""", page[:2000]) is not None
    bare = len(page) < 2000 and set(words) <= {"..", "../", "parent", "directory"}
    return links_up and bare


def _holds_data(listing: Listing) -> bool:
    """Whether it has folders of years or days, or files with the endings of data."""
    dated = any(re.fullmatch(r"[0-3]\d\d|(19|20)\d\d", each) for each in listing.folders)
    return dated or any(map(_DATA_FILE.search, listing.files))


def _from_json(page: str, folder: URL) -> Listing | None:
    """nginx and Caddy give an array of objects. An empty folder's is empty."""
    try:
        entries: Any = msgspec.json.decode(page)
    except (msgspec.DecodeError, RecursionError):
        return None
    if not isinstance(entries, list):
        return None
    names = []
    for entry in entries:
        match entry:
            case {"name": str(name), "type": "directory"} | {"name": str(name), "is_dir": True}:
                names.append(name.rstrip("/") + "/")
            case {"name": str(name)} if entry.keys() & {"type", "is_dir", "size", "mtime"}:
                names.append(name)
            case {"name": str(name)} | str(name) if _DATA_FILE.search(name):
                names.append(name)
            case _:
                return None
    kind = "Caddy JSON" if '"is_dir"' in page else "nginx JSON"
    return _collect(kind, map(quote, names), folder)


def _from_xml(page: str, root: str, folder: URL) -> Listing:
    """Read nginx's XML, or a bucket's."""
    _refuse_cut_short(page, root)
    if "<IsTruncated>true<" in page:
        raise NoListingError("the bucket's listing has several pages, and only the first is given")
    names = []
    for tag, text in _XML_ENTRY.findall(page):
        name = html.unescape(text)
        if root == "list":
            names.append(name + "/" * (tag == "directory"))
            continue
        # A key is a path from the bucket's top, which may be any folder above this one.
        starts = ("/".join(folder.parts[depth:]) for depth in range(1, len(folder.parts) - 1))
        start = next((each for each in starts if name.startswith(each)), "")
        if start or "/" not in name:
            names.append(name.removeprefix(start))
    return _collect("nginx XML" if root == "list" else "S3 XML", map(quote, names), folder)


def _collect(kind: str, targets: Iterable[str], folder: URL) -> Listing:
    """Make a listing of the links that lead into `folder`."""
    listing, depth = Listing(kind), max(1, len(folder.parts) - 1)
    base = str(folder).removesuffix("/") + "/"
    for target in targets:
        if _PLAIN_NAME.fullmatch(target):  # Most links are, and resolving is ten times slower.
            listing.files.setdefault(target, URL(base + target, encoded=True))
            continue
        try:
            url = resolve(folder, target[:4000])
            inside = url.origin() == folder.origin() and url.parts[:depth] == folder.parts[:depth]
        except ValueError:
            continue
        name, *deeper = url.parts[depth:] or ("",)
        if not inside or name in ("", ".", "..") or {"/", "\\", "\0"} & set(name):
            continue
        if deeper:
            listing.folders.add(name)
        else:
            listing.files.setdefault(name, url)
    return listing


def _dated_part(folder: URL) -> str:
    """The "2025/265" or "2025" with which a folder's path ends."""
    match = re.search(r"/(\d{4}(?:/\d{3})?)/?$", folder.path)
    return match[1] if match else ""


def _product_names(page: str) -> list[str]:
    names = (match[0] for match in _PRODUCT_NAME.finditer(unquote(page[:500_000])))
    return [name for name in names if parse_name(name)]


def _what(page: str, listing: Listing | None) -> str:
    """Describe a page that came in place of a listing."""
    heading = _HEADING.search(page[:200_000])
    title = f" headed {excerpt(' '.join(html.unescape(heading[1]).split()), 60)}" if heading else ""
    if listing is not None:
        return "another listing"
    if not page:
        return "a blank page"
    if _PASSWORD.search(page):
        return f"a login page{title}"
    if page.startswith(("[", "{")):
        return "JSON that is no index"
    if "<" not in page:
        return f"the text {excerpt(page.strip())}"
    if re.search(r"<script\b", page, re.I):
        return f"a page that needs JavaScript{title}"
    return f"an error page or some other page{title}"
