"""The websocket. One thread answers every client in turn, and never waits for any of them."""

import asyncio
import hmac
import ipaddress
import logging
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from websockets import CloseCode, ConnectionClosed, Request, Response, State
from websockets.asyncio.server import ServerConnection, serve

from reform_pl.deploy.serving.session import Session
from reform_pl.deploy.serving.wire import KEY_VARIABLE, authorization, packed, unpacked
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

# The library's own would show each request's headers, and so the key.
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)
_CLOSE_SECONDS = 1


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


@dataclass
class Server:
    metadata: dict[str, Any]
    new_session: Callable[[], Session]
    key: str | None

    async def run(self, host: str, port: int) -> None:
        """Until SIGINT or SIGTERM."""
        stopped, limit = asyncio.Event(), self.metadata["max_message_bytes"]
        options = {"compression": None, "max_size": limit, "max_queue": 2, "close_timeout": _CLOSE_SECONDS}
        try:
            server = await serve(self._converse, host, port, process_request=self._admit, logger=_SILENT, **options)  # type: ignore[arg-type]
        except OSError as error:
            raise UserError(f"Cannot listen on {host}, port {port}: {error.strerror}. Choose another.") from error
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # On Windows they end the command as they do any other.
                asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        address, port = server.sockets[0].getsockname()[:2]
        url = f"ws://[{address}]:{port}" if ":" in address else f"ws://{address}:{port}"
        log.info("Listening on %s%s", url, ", for clients with the key" if self.key else "")
        await stopped.wait()
        server.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(server.wait_closed(), _CLOSE_SECONDS)
        for connection in server.connections | getattr(server, "all_connections", set()):
            connection.transport.abort()  # One that reads nothing never hears of the end.

    def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        if request.path == "/healthz":
            return connection.respond(HTTPStatus.OK, "OK\n")
        if refused := refusal(self.key, request.headers.get_all("Authorization"), request.headers.get_all("Origin")):
            log.warning("%s is refused. %s", _name(connection), refused[1])
            return connection.respond(refused[0], refused[1] + "\n")
        return None

    async def _converse(self, connection: ServerConnection) -> None:
        self._explain_oversized_frames(connection)
        session = self.new_session()
        with suppress(ConnectionClosed):
            await connection.send(packed(self.metadata))
            async for frame in connection:
                answer, is_fatal = _answered(connection, session, frame)
                with suppress(ConnectionClosed):  # The frames behind this one may hold a verdict.
                    if answer:
                        await connection.send(answer)
                if is_fatal:
                    await connection.close(CloseCode.INTERNAL_ERROR, "The previous frame says why.")
                    return
                await asyncio.sleep(0)  # Or a client with frames in its queue would never let the others in.

    def _explain_oversized_frames(self, connection: ServerConnection) -> None:
        """The library closes as soon as it reads such a frame's length, and openpi's clients show only a text frame."""
        protocol, fail, limit = connection.protocol, connection.protocol.fail, self.metadata["max_message_bytes"]

        def explain_and_fail(code: int, reason: str = "") -> None:
            if code == CloseCode.MESSAGE_TOO_BIG and protocol.state is State.OPEN:
                cause = f"The message is too large: the limit is {limit:,} bytes. Send less, or raise max_message_mb."
                protocol.send_text(_told(connection, UserError(cause)).encode())
            fail(code, reason)

        protocol.fail = explain_and_fail  # type: ignore[method-assign]


def _answered(connection: ServerConnection, session: Session, frame: bytes | str) -> tuple[bytes | str | None, bool]:
    """What to send, and whether to close then. A client whose messages can be read may go on after an error."""
    message = None
    try:
        message = unpacked(frame)
        answer = session.answer(message)
    except Exception as error:
        return _told(connection, error), message is None or not isinstance(error, UserError)
    return packed(answer) if answer else None, False


def _told(connection: ServerConnection, error: Exception) -> str:
    """The text of an error frame, which is also logged."""
    text = str(error) if isinstance(error, UserError) else f"The message cannot be used: {error!r}"
    text = "".join(character if character.isprintable() else " " for character in text[:2000])
    log.warning("%s: %s", _name(connection), text)
    return text


def _name(connection: ServerConnection) -> str:
    return "A client at {}, port {}".format(*connection.remote_address or "??")
