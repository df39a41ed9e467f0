"""The server that chargers connect to. It admits the listed ones, and gives each its link."""

import asyncio
import asyncio.sslproto
import base64
import hmac
import logging
import math
import os
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import Self
from urllib.parse import unquote

from websockets.frames import CloseCode
from websockets.http11 import Request
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol

from drivers.capabilities import Clock
from drivers.errors import LinkError
from drivers.ocpp.config import OcppConfig
from drivers.ocpp.dialect import Dialect
from drivers.ocpp.link import Link
from drivers.ocpp.station import Station
from drivers.ocpp.v16 import Ocpp16
from drivers.ocpp.v201 import Ocpp201
from drivers.ocpp.websocket import CHUNK_BYTES, MAX_MESSAGE_BYTES, MisbehavedError, WebSocket
from drivers.tasks import end_tasks

_DIALECTS: dict[str, type[Dialect]] = {"ocpp2.0.1": Ocpp201, "ocpp1.6": Ocpp16}  # the first that a charger offers
_HANDSHAKE_S = 15.0  # TLS takes a small processor several seconds
_MOST_STRANGERS = 64  # connections that have not yet shown a password; one more closes the oldest
_ACCEPT_GAP_S = 0.01  # spreads out the work of many connections, and the guessing of passwords
_LISTEN_RETRY_S = 5.0
_BAR_S = 30.0  # a charger that is dropped twice within this time is kept out for as long, or it could flood for ever
_TLS_BUFFER_BYTES = 16_384  # one TLS record

_SILENT = logging.Logger("ocpp", logging.CRITICAL + 1)  # at its debug level the library prints the password's header


@dataclass(eq=False)
class Peer:
    """A listed station, and its connection if it has one."""

    station: Station
    link: Link | None = None
    dialect: Dialect | None = None
    connected_s: float = 0.0
    dropped_s: float = -math.inf
    barred_until_s: float = -math.inf
    trouble: str = "it has not connected"  # why it has no link


class CentralSystem:
    """It listens while its context is open. If it cannot, it says why in `trouble` and keeps trying."""

    def __init__(self, config: OcppConfig, peers: Sequence[Peer], tls: ssl.SSLContext | None, clock: Clock) -> None:
        self._config, self._tls, self._clock = config, tls, clock
        self._peers = {peer.station.identity: peer for peer in peers}
        self._tasks: set[asyncio.Task[None]] = set()
        self._strangers: list[asyncio.Task[None]] = []
        self.trouble: str | None = None

    async def __aenter__(self) -> Self:
        if self._tls:
            # asyncio fills a buffer of 256 kB for each TLS connection, which is 13 MB for 50, and has no setting.
            asyncio.sslproto.SSLProtocol.max_size = _TLS_BUFFER_BYTES
        self._tasks.add(asyncio.create_task(self._listen()))
        await asyncio.sleep(0)  # by which it is listening
        return self

    async def __aexit__(self, *_: object) -> None:
        await end_tasks(self._tasks)

    async def _listen(self) -> None:
        host, port = self._config.host, self._config.port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        while True:
            try:
                with socket.create_server((host, port), family=family, dualstack_ipv6=host == "::") as listener:
                    listener.setblocking(False)
                    self.trouble = None
                    await self._accept(listener)
            except (OSError, ValueError) as error:
                cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
                self.trouble = f"gridkeel cannot listen on {host} port {port}: {cause}"
                await asyncio.sleep(_LISTEN_RETRY_S)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            with suppress(ConnectionError):
                client, _ = await asyncio.get_running_loop().sock_accept(listener)
                if len(self._strangers) >= _MOST_STRANGERS:
                    self._strangers.pop(0).cancel()
                task = asyncio.create_task(self._attend(client))
                self._strangers.append(task)
                self._tasks.add(task)
                task.add_done_callback(self._forget)
            await asyncio.sleep(_ACCEPT_GAP_S)

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self._strangers = [other for other in self._strangers if other is not task]

    async def _attend(self, client: socket.socket) -> None:
        websocket = None
        try:
            async with asyncio.timeout(_HANDSHAKE_S):
                websocket = await self._open(client)
                peer = self._admit(websocket, await websocket.request())
            if peer:
                self._strangers = [task for task in self._strangers if task is not asyncio.current_task()]
                await self._serve(peer, websocket)
        except (OSError, LinkError):
            pass  # a stranger's failure is nobody's alarm
        finally:
            if websocket:
                websocket.close()

    async def _open(self, client: socket.socket) -> WebSocket:
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(limit=CHUNK_BYTES)
        # The kernel then holds little of a flood, so asyncio cannot take much of it in one read.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, MAX_MESSAGE_BYTES // 2)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        transport, stream = await loop.connect_accepted_socket(
            lambda: asyncio.StreamReaderProtocol(reader), client, ssl=self._tls
        )
        versions = [Subprotocol(name) for name in _DIALECTS]
        protocol = ServerProtocol(subprotocols=versions, max_size=MAX_MESSAGE_BYTES, logger=_SILENT)
        return WebSocket(reader, asyncio.StreamWriter(transport, stream, reader, loop), protocol, self._clock)

    def _admit(self, websocket: WebSocket, request: Request) -> Peer | None:
        """Answer the request. An unknown name and a wrong password get the same answer."""
        peer = self._peers.get(unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2]))
        if peer is None or not _shows_password(request, peer.station):
            response = websocket.protocol.reject(HTTPStatus.UNAUTHORIZED, "Unknown charger or wrong password.\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="OCPP"'
            trouble = "it tried to connect with a wrong password, or none"
        elif self._clock() < peer.barred_until_s:
            response = websocket.protocol.reject(HTTPStatus.TOO_MANY_REQUESTS, "Try again later.\n")
            trouble = peer.trouble
        else:
            response = websocket.protocol.accept(request)
            trouble = "it tried to connect, but not with OCPP 1.6J or 2.0.1"
        websocket.respond(response)
        if response.status_code == HTTPStatus.SWITCHING_PROTOCOLS:
            return peer
        if peer:
            peer.trouble = trouble
        return None

    async def _serve(self, peer: Peer, websocket: WebSocket) -> None:
        if peer.link:  # a charger that has rebooted leaves its old connection open
            peer.link.socket.close()
        dialect = _DIALECTS[str(websocket.protocol.subprotocol)](peer.station)
        link = Link(websocket, dialect.version, dialect.handlers(), self._clock)
        peer.link, peer.dialect, peer.connected_s = link, dialect, self._clock()
        peer.station.fresh_starts += 1
        try:
            await link.serve()
        except MisbehavedError as error:
            peer.trouble = f"it was dropped, because {error}"
            if self._clock() - peer.dropped_s < _BAR_S:
                peer.barred_until_s = self._clock() + _BAR_S
            peer.dropped_s = self._clock()
            websocket.close(CloseCode.POLICY_VIOLATION)
        except LinkError as error:
            peer.trouble = str(error)
        finally:
            if peer.link is link:
                peer.link = None


def _shows_password(request: Request, station: Station) -> bool:
    """By HTTP's basic scheme. OCPP 1.6 writes a key in hexadecimal, and some chargers send the bytes that it spells."""
    try:
        (header,) = request.headers.get_all("Authorization")
        scheme, encoded = header.split()
        shown = base64.b64decode(encoded, validate=True)
    except ValueError:
        return False
    passwords = [station.password]
    with suppress(ValueError):
        passwords.append(bytes.fromhex(station.password.decode()))
    name = station.identity.encode()
    return scheme.lower() == "basic" and any(hmac.compare_digest(shown, name + b":" + each) for each in passwords)
