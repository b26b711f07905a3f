"""Which proxy an address goes through, by curl's rules for the proxy variables."""

import ipaddress
import os
import re
from collections.abc import Mapping
from urllib.parse import unquote

from yarl import URL

from dstec.redaction import register_setting

_DEFAULT_PORTS = {"http": 1080, "https": 443}


class ProxyError(ValueError):
    """A proxy variable cannot be used. The text names it, and never quotes its value."""


def proxy_for(url: URL, environment: Mapping[str, str] = os.environ) -> URL | None:
    """The proxy for an address, or None to go directly. Raises ProxyError.

    Unlike curl, this also reads HTTP_PROXY in capitals, which is unsafe only under CGI.
    """
    if _is_exempt(url, _variable("no_proxy", environment)[1]):
        return None
    for wanted in (f"{url.scheme}_proxy", "all_proxy"):
        name, value = _variable(wanted, environment)
        if value:
            register_setting(name, value)
            return _parse(name, value)
    return None


def _variable(name: str, environment: Mapping[str, str]) -> tuple[str, str]:
    """The name that counts, and its value. An empty variable is as one that is not set."""
    name = name if environment.get(name, "").strip() else name.upper()
    return name, environment.get(name, "").strip()


def _parse(name: str, value: str) -> URL:
    """A variable's value as the address of a proxy."""
    named = re.match(r"([a-z][a-z0-9]{1,9})://", value, re.I)
    scheme = named[1].lower() if named else "http"
    if scheme not in _DEFAULT_PORTS:
        raise ProxyError(
            f"{name} names a {scheme} proxy, and only http and https proxies can be used; "
            "name one of those, or list the host in no_proxy"
        )
    login, _, place = value[named.end() if named else 0 :].rpartition("@")
    user, _, password = login.partition(":")
    try:
        given = URL(f"{scheme}://{place}")
        port = given.explicit_port or _DEFAULT_PORTS[scheme]
        proxy = given.origin().with_port(port)
        return proxy.with_user(unquote(user)).with_password(unquote(password)) if user else proxy
    except (ValueError, IndexError):
        raise ProxyError(f"{name} must have the form [http://][USER:PASSWORD@]HOST:PORT") from None


def _is_exempt(url: URL, no_proxy: str) -> bool:
    host = (url.raw_host or "").lower().rstrip(".")
    entries = no_proxy.lower().replace(",", " ").split()
    return no_proxy == "*" or any(_matches(host, url.port, entry) for entry in entries)


def _matches(host: str, port: int | None, entry: str) -> bool:
    """Whether one entry of no_proxy covers a host."""
    if with_port := re.fullmatch(r"([^:]+|\[.+\]):(\d{1,5})", entry, re.ASCII):
        return int(with_port[2]) == port and _matches(host, port, with_port[1])
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        domain = entry.strip(".")
        return host == domain or host.endswith(f".{domain}")
    try:
        return address in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        return False
