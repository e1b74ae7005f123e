"""Who may ask. A page on another site can make a browser call the loopback, so its origin and host name count."""

import base64
import contextlib
import ipaddress
import secrets
from collections.abc import Mapping
from urllib.parse import urlsplit


def is_loopback(host: str | None) -> bool:
    with contextlib.suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    return False


def _offered(authorization: str) -> bytes:
    """The token of a program, or the password that a browser has asked for."""
    scheme, _, given = authorization.partition(" ")
    with contextlib.suppress(ValueError):
        return base64.b64decode(given).partition(b":")[2] if scheme.lower() == "basic" else given.encode()
    return b""


def refusal(headers: Mapping[str, str], token: str | None, open_route: bool) -> tuple[int, str] | None:
    """A status and its reason, or None if the request may go on."""
    host, origin = headers.get("host", ""), headers.get("origin")
    try:
        if origin is not None and urlsplit(origin).netloc != host:
            return 403, "requests from another origin are refused"
        if not token and not is_loopback(urlsplit(f"//{host}").hostname):
            return 403, "without ONLINEKF_TOKEN, the host name must be localhost or a loopback address"
    except ValueError:
        return 400, "the host or the origin is malformed"
    if (
        token
        and not open_route
        and not secrets.compare_digest(_offered(headers.get("authorization", "")), token.encode())
    ):
        return 401, "the token is needed: as Authorization: Bearer TOKEN, or as the password"
    return None
