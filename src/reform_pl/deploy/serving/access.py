"""Who may connect."""

import hmac
import ipaddress
import os
from http import HTTPStatus
from urllib.parse import urlsplit

from reform_pl.deploy.serving.wire import KEY_VARIABLE, authorization
from reform_pl.utils.errors import UserError


def key_for(host: str) -> str | None:
    """The key that clients must give, if any."""
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not key and not _is_loopback(host):
        raise UserError(f"host={host} lets other machines command the robot, so it needs a key. Set {KEY_VARIABLE}.")
    if not (key.isascii() and key.isprintable()):
        raise UserError(f"{KEY_VARIABLE} must be printable ASCII, since it travels in a header.")
    return key or None


def refusal(key: str | None, authorizations: list[str], origins: list[str]) -> tuple[HTTPStatus, str] | None:
    """Given a request's headers of those names."""
    if key:
        given = "".join(authorizations).encode(errors="replace")
        if not hmac.compare_digest(given, authorization(key).encode()):
            return HTTPStatus.UNAUTHORIZED, f"The key is missing or wrong. Give the server's {KEY_VARIABLE}."
    # Any page in a browser on this machine can reach its loopback.
    elif not all(_is_loopback(urlsplit(origin).hostname or "") for origin in origins):
        return HTTPStatus.FORBIDDEN, f"Web pages from elsewhere need a key. Set {KEY_VARIABLE}."
    return None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.casefold() == "localhost"
