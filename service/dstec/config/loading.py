"""Settings from flags, then DSTEC_<SECTION>_<KEY>, then the config file, then the defaults."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, get_origin
from urllib.parse import urlsplit

import msgspec

from dstec.base.addresses import parse_address
from dstec.base.times import parse_duration
from dstec.base.wording import excerpt, printable
from dstec.config import SECTIONS, SETTING_TYPES, AutoPeriod, Period, Seconds, Settings, Size
from dstec.errors import DstecError
from dstec.formats.parsing.names import PRODUCTS
from dstec.formats.parsing.unpack import sniff_encoding
from dstec.redaction import register_setting

CAS_URL = "https://data.bdsmart.cn/pub/product/iono/doris/dstec"

_VARIABLES = {"DSTEC_" + name.replace(".", "_").upper(): name for name in SETTING_TYPES}
# Kubernetes sets these in every pod, for each Service whose name begins with "dstec".
_SERVICE_LINK = re.compile(r".*_(SERVICE_(HOST|PORT\w*)=.*|PORT_\d+_(TCP|UDP)\w*=.*|PORT=tcp://.*)")
_SIZE = re.compile(r"(\d{1,18}(?:\.\d+)?) ?(?:([kmgt])(i)?)?b?", re.ASCII)
_SWITCHES = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}
_PATHS = (
    *("nats.credentials", "nats.tls_ca", "nats.tls_cert", "nats.tls_key", "embedded.data_dir"),
    *("drop.path", "remote.ca_file", "arcs.sites", "score.maps", "score.cache"),
)

_Entry = tuple[str, object, str]  # A setting's name, its value, and where that was given.


def load_settings(
    file: Path | None = None,
    flags: Mapping[str, object] | None = None,
    environment: Mapping[str, str] = os.environ,
) -> Settings:
    """Load and check the settings. Raises DstecError, which says where a bad one was given.

    `flags` maps names such as "nats.url" to values; None stands for a flag not given.
    """
    if file is None and environment.get("DSTEC_CONFIG"):
        file = Path(environment["DSTEC_CONFIG"])
    entries = [
        *(_from_file(file) if file else ()),
        *_from_environment(environment),
        *(
            (name, value, "the command line")
            for name, value in (flags or {}).items()
            if value is not None
        ),
    ]
    sections: dict[str, dict[str, object]] = {name: {} for name in SECTIONS}
    for name, value, origin in entries:
        register_setting(name, value)
        section, key = name.split(".")
        try:
            sections[section][key] = _convert(name, value)
        except (ValueError, msgspec.ValidationError) as error:
            raise DstecError(f"{origin}: {name}: {error}") from None
    sections["alerts"]["given"] = frozenset(sections["alerts"])
    return Settings(**{name: SECTIONS[name](**keys) for name, keys in sections.items()})


def parse_size(text: str) -> int:
    """Bytes in a text such as "500MB" or "10GiB". A bare number is bytes."""
    match = _SIZE.fullmatch(text.strip().lower())
    if not match or (not match[2] and "." in match[1]):
        raise ValueError(f'{excerpt(text)} is not a size such as 5000000, "500MB" or "10GiB"')
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** power)


def _parse_switch(text: str) -> bool:
    word = text.strip().lower()
    if word not in _SWITCHES:
        raise ValueError(f"{excerpt(text)} is neither true nor false")
    return _SWITCHES[word]


def read_text(file: Path) -> str:
    """Decode a small file that a person wrote. Only its comments may be in an unknown code page."""
    try:
        data = file.read_bytes()
    except OSError as error:
        raise DstecError(f"{printable(str(file))}: {error.strerror}") from None
    lines = re.split(r"\r\n?|\n", data.decode(sniff_encoding(data), "replace").rstrip("\x1a"))
    for number, line in enumerate(lines, 1):
        if "\ufffd" in re.sub(r"^\s*#.*|#[^\"']*$", "", line):
            raise DstecError(f"{file}: line {number}: this is not UTF-8; save it as UTF-8")
    return "\n".join(lines).replace("\N{NO-BREAK SPACE}", " ")


def _from_file(file: Path) -> Iterator[_Entry]:
    """The settings in a TOML file. An unknown section or key is an error."""
    text = read_text(file)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = 'Text and durations go in straight quotes, as in gap_after = "40m"'
        if re.search("^```", text, re.M):
            hint = "Remove the ``` lines that were copied with it"
        raise DstecError(f"{file}: this is not valid TOML: {error}. {hint}") from None
    for section, keys in document.items():
        if not isinstance(keys, dict):
            raise _unknown(_place(file, text, section), section, SETTING_TYPES)
        if section not in SECTIONS:
            raise _unknown(_place(file, text, section), section, SECTIONS, "section")
        for key, value in keys.items():
            place = _place(file, text, section, key)
            if f"{section}.{key}" not in SETTING_TYPES:
                raise _unknown(place, f"{section}.{key}", SETTING_TYPES)
            yield f"{section}.{key}", value, place


def _place(file: Path, text: str, *path: str) -> str:
    """File and line of a key. The TOML parser does not keep them."""
    position = 0
    for word in path:
        pattern = re.compile(rf"^[ \t\[\"']*{re.escape(word)}[ \t\"']*[\]=.]", re.M)
        if not (match := pattern.search(text, position)):
            return str(file)
        position = match.end()
    line = text.count("\n", 0, position) + 1
    return f"{file}: line {line}"


def _from_environment(environment: Mapping[str, str]) -> Iterator[_Entry]:
    """The settings in DSTEC_ variables. An unknown one is an error."""
    for variable, value in environment.items():
        if not variable.startswith("DSTEC_") or variable == "DSTEC_CONFIG":
            continue
        if _SERVICE_LINK.fullmatch(f"{variable}={value}"):
            continue
        if variable not in _VARIABLES:
            raise _unknown("the environment", variable, _VARIABLES)
        # A Secret made from a file usually ends in a newline.
        yield _VARIABLES[variable], value.rstrip("\r\n"), variable


def _unknown(place: str, name: str, known: Iterable[str], noun: str = "setting") -> DstecError:
    """The error for a name that is not known, with the nearest that is."""
    close = difflib.get_close_matches(name, list(known), 1) or [
        each for each in known if each.lower() == name.lower()
    ]
    hint = f"; did you mean {close[0]}?" if close else ""
    return DstecError(f"{place}: there is no {noun} {excerpt(name, 80)}{hint}")


def _convert(name: str, value: object) -> Any:
    """Turn a value from TOML, or any text, into its setting's type, and check it."""
    kind = SETTING_TYPES[name]
    if kind is Size:
        return Size(parse_size(str(value)))
    if kind is AutoPeriod and str(value).strip().lower() == "auto":
        return AutoPeriod(0)
    if kind in (Seconds, Period, AutoPeriod):
        seconds = parse_duration(str(value))
        if kind is not Seconds and not seconds:
            raise ValueError("it must be more than zero")
        return kind(seconds)
    if isinstance(value, str):
        if get_origin(kind) is tuple:
            value = value.split(",")
        elif kind is bool:
            value = _parse_switch(value)
        elif name.startswith("log."):
            value = value.strip().lower()
    converted = msgspec.convert(value, kind, strict=False)
    if isinstance(converted, tuple):
        items = (_tidy(name, item.strip()) for item in converted if item.strip())
        return tuple(dict.fromkeys(items))
    secret = name in ("nats.password", "nats.token")
    return _tidy(name, converted.strip()) if converted and kind is str and not secret else converted


def _tidy(name: str, text: str) -> str:
    """Check one string. An address is never quoted back, since it may hold a password."""
    if name == "remote.url" and text.lower() == "cas":
        return CAS_URL
    if name == "score.remote" and text.lower() == "cas":
        return "cas"  # It stands for two archives.
    if name in ("remote.url", "score.remote", "notify.alertmanager", "notify.webhook"):
        _check_url(text, ("http", "https"))
    elif name == "nats.url":
        for url in text.split(","):
            _check_url(
                url.strip() if "://" in url else f"nats://{url}", ("nats", "tls", "ws", "wss")
            )
    elif name in _PATHS:
        _check_path(text)
    elif name == "http.listen" and text != "off":
        parse_address(text)
    elif name in ("remote.satellites", "alerts.expected"):
        if not re.fullmatch("[A-Za-z0-9]{3}", text):
            raise ValueError(f"{excerpt(text)} is not a three-character code such as H2C")
        return text.upper()
    elif name == "remote.products":
        if text.upper() not in PRODUCTS:
            raise ValueError(f"{excerpt(text)} is neither NRT nor FIN")
        return text.upper()
    return text


def _check_path(path: str) -> None:
    """Refuse a path that no system call would take."""
    if "\0" in path:
        raise ValueError(f"{excerpt(path)} is not a path")
    try:
        os.fsencode(path)
    except UnicodeError:
        raise ValueError(f"this locale cannot spell {excerpt(path)}: set LC_ALL=C.UTF-8") from None
    try:
        Path(path).expanduser()
    except RuntimeError:
        raise ValueError(f"{excerpt(path)} begins with a home folder that is not known") from None


def _check_url(url: str, schemes: tuple[str, ...]) -> None:
    """Refuse an address that lacks a host or has another scheme, without quoting it."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in schemes and parts.hostname and parts.port != 0
        if "nats" in schemes and "@" in parts.path + parts.query + parts.fragment:
            sound = False
    except ValueError:
        sound = False
    if not sound:
        raise ValueError(
            f"it must be an address such as {schemes[0]}://HOST:PORT, with any / ? # , or % in a "
            "user or password percent-encoded, such as %2F for /"
        )
