"""Keeping credentials out of all that is written for a person. Every such text passes `scrub`.

Some secrets are known by their place in an address. Others are known because they were given as
settings, and are registered here, so that they are found wherever a library may repeat them.
"""

import base64
import contextlib
import re
from collections.abc import Iterable, Mapping
from urllib.parse import quote, unquote

HIDDEN = "***"

# A shorter secret is hidden only within its address: "nats" would blot out ordinary words.
_SHORTEST_BARE = 6
_SCHEME = re.compile(r"[a-z][a-z0-9+.-]{0,15}://", re.I)
_ADDRESS = re.compile(rf"\b{_SCHEME.pattern}(?:(?![,;'\"]{_SCHEME.pattern})\S)+", re.I)
_HOST_FIRST = re.compile(r"(?:^[\w-]+|(?:localhost|[\w-]+\.[\w.-]+|\[[\w:.%]+\])(?::\d+)?)[/?#]")
_BARE_LOGIN = re.compile(r"(?<![^\s'\"(=])[\w.%+\\-]{1,100}:(?!//)\S{1,200}@(?=[\w.-]+:\d)")
_SIGNED = re.compile(
    r"([?&][\w-]{0,30}(?:sig|signature|token|key|secret|password|credential)=)[^\s&'\"]+", re.I
)
_SECRET_SETTING = re.compile(r"password|token", re.I)

_known: dict[str, str] = {}  # Each secret's pattern, by the secret.
_any_known: re.Pattern[str] | None = None


def scrub(text: str) -> str:
    """The text with every registered secret, login and signed query replaced by ***."""
    if _any_known:
        text = _any_known.sub(HIDDEN, text)
    if "://" in text:
        text = _ADDRESS.sub(_scrub_address, text)
    if "@" in text:
        text = _BARE_LOGIN.sub(f"{HIDDEN}@", text)
    return _SIGNED.sub(rf"\1{HIDDEN}", text) if "=" in text else text


def split_login(url: str) -> tuple[str, str, str]:
    """The scheme with its "://", the user and password, and the rest. Any may be empty.

    A password may hold @, / or ? unescaped, so the login runs to the last @, unless a web
    address plainly begins with its host.
    """
    scheme = match[0] if (match := _SCHEME.match(url)) else ""
    rest = url[len(scheme) :]
    is_web = scheme.lower().startswith("http")
    for at in (match.end() for match in re.finditer("^|@", rest)):
        if (is_web and _HOST_FIRST.match(rest, at)) or "@" not in rest[at:]:
            break
    return scheme, rest[: max(at - 1, 0)], rest[at:]


def register_setting(name: str, value: object) -> None:
    """Register the secrets in a setting or a variable, whatever its name's spelling."""
    for text in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(text, str):
            continue
        if _SECRET_SETTING.search(name):
            _register_bare(text.strip())
        elif name.lower().endswith("_proxy"):
            _register_login(_SCHEME.sub("", text.strip(), count=1).rpartition("@")[0])
        else:
            for url in re.split(rf",\s*(?={_SCHEME.pattern})", text.strip(), flags=re.I):
                _register_address(url, is_webhook="webhook" in name.lower())


def register_process(arguments: Iterable[str], environment: Mapping[str, str]) -> None:
    """Register the secrets in a command's arguments and environment."""
    for argument in arguments:
        if "://" in argument:
            register_setting("", re.sub(r"^--[\w-]+=", "", argument))
    for name, value in environment.items():
        if name.startswith("DSTEC_") or name.lower().endswith("_proxy"):
            register_setting(name, value)


def _register_address(url: str, is_webhook: bool) -> None:
    """Register an address's login, and a webhook's path."""
    scheme, login, rest = split_login(url)
    if scheme or ":" in login:
        _register_login(login)
    if is_webhook and len(path := rest.partition("/")[2]) >= _SHORTEST_BARE:
        # A webhook's path is its password. A plain word, as in /alerts, is hidden only there.
        for form in _forms(path):
            _register(f"/{form}", rf"(?<=\w/){re.escape(form)}(?![\w/.-])")
        for part in re.findall(r"[\w-]{16,}", path):
            _register_bare(part)


def _register_login(login: str) -> None:
    """Register USER:PASSWORD, the password alone, and the form that a Basic header gives it."""
    if not login:
        return
    for form in _forms(login):
        _register(f"{form}@", rf"(?<!\w){re.escape(form)}(?=@)")
    _register_bare(login.partition(":")[2] or login)
    _register_bare(base64.b64encode(unquote(login).encode(errors="replace")).decode())


def _register_bare(secret: str) -> None:
    """Register a secret that is hidden wherever it stands as a word, if it is long enough."""
    if len(secret) >= _SHORTEST_BARE:
        for form in _forms(secret):
            # A password that is an ordinary word must not change the paths that have that word.
            edge = r"[\w/.-]" if form.isalpha() or form.isdigit() else r"[^\W_]"
            _register(form, rf"(?<!{edge}){re.escape(form)}(?![^\W_]|/)")


def _forms(secret: str) -> set[str]:
    """A secret as it may be repeated: as given, percent-encoded or decoded, and escaped."""
    forms = {secret, unquote(secret), repr(secret)[1:-1]}
    with contextlib.suppress(UnicodeError):
        forms.add(quote(unquote(secret), safe=""))
    return forms


def _register(secret: str, pattern: str) -> None:
    """Add a secret's regular expression to the one that `scrub` uses."""
    global _any_known
    if secret not in _known:
        _known[secret] = pattern
        longest_first = sorted(_known, key=len, reverse=True)
        _any_known = re.compile("|".join(_known[each] for each in longest_first))


def _scrub_address(match: re.Match[str]) -> str:
    """A matched address with its login and query hidden, and the punctuation after it kept."""
    address = match[0].rstrip("'\"),.;:>]")
    scheme, login, rest = split_login(address)
    place, _, query = rest.partition("?")
    hidden_login, hidden_query = f"{HIDDEN}@" * bool(login), f"?{HIDDEN}" * bool(query)
    return f"{scheme}{hidden_login}{place}{hidden_query}{match[0][len(address) :]}"
