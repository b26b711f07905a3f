"""Addresses to listen on."""

import contextlib
import socket

from dstec.base.wording import excerpt


def parse_address(text: str) -> tuple[str, int]:
    """Split HOST:PORT. An empty host means loopback."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) <= 65535):
        raise ValueError(f"{excerpt(text)} is neither HOST:PORT nor off")
    return host.strip("[]") or "127.0.0.1", int(port)


def free_port(*preferred: int) -> int:
    """The first of these ports that is free on loopback, or else any free one."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for port in (*filter(None, preferred), 0):
            with contextlib.suppress(OSError):
                probe.bind(("127.0.0.1", port))
                break
        found: int = probe.getsockname()[1]
        return found
