"""A small HTTP server that shares an event loop with control, and so must never be able to take much of it.

Each connection carries one request. Every piece of work (a connection, a read, an answer) takes its turn, and is
followed by a rest several times as long, so all clients together get a fixed share of the processor.
"""

import asyncio
import os
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from ipaddress import ip_address

import h11
import structlog

from drivers.tasks import end_tasks
from policies.errors import RunError

log = structlog.get_logger()

MAX_CONNECTIONS = 32  # several browsers' worth, and far below the limit on open files
MAX_REQUEST_BYTES = 16_384  # room for the cookies that other services on this host make a browser send
_DEADLINE_S = 10.0  # for a whole exchange
_REST_PER_WORK = 4.0  # so clients get at most a fifth of the event loop's time
_LONGEST_REST_S = 0.25  # so that one slow answer does not hold up the page for long
_ACCEPT_RETRY_S = 1.0  # trying again at once would spin


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    headers: dict[str, str]  # by lower-case name
    body: bytes
    peer: str


@dataclass(frozen=True)
class Response:
    status: int
    content_type: str
    body: bytes
    headers: dict[str, str] = field(default_factory=dict)


Handler = Callable[[Request], Awaitable[Response]]


def listen(host: str, port: int) -> tuple[socket.socket, str]:
    """A listener, and the address to give to a browser. Raises RunError if the port cannot be had."""
    address = ip_address(host)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if address.version == 6 else socket.AF_INET
        )
    except OSError as error:
        raise RunError(f"cannot listen on {host} port {port}: {os.strerror(abs(error.errno or 0))}") from None
    name = socket.gethostname() if address.is_unspecified else f"[{host}]" if address.version == 6 else host
    return listener, f"http://{name}:{listener.getsockname()[1]}/"


class Server:
    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._turns = asyncio.Lock()
        self._exchanges: dict[asyncio.Task[None], None] = {}  # oldest first

    async def serve(self, listener: socket.socket) -> None:
        """Until cancelled. The listener and every connection are closed then."""
        listener.setblocking(False)
        try:
            while True:
                await _readable(listener)
                try:
                    async with self._turn():
                        self._accept(listener)
                except OSError:  # out of descriptors, say
                    await asyncio.sleep(_ACCEPT_RETRY_S)
        finally:
            listener.close()
            await end_tasks(self._exchanges)

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, address = listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        connection.setblocking(False)
        if len(self._exchanges) >= MAX_CONNECTIONS:  # the oldest gives way, so that idle clients lock nobody out
            next(iter(self._exchanges)).cancel()
        exchange = asyncio.create_task(self._exchange(connection, address[0] if isinstance(address, tuple) else ""))
        self._exchanges[exchange] = None
        exchange.add_done_callback(self._exchanges.pop)
        exchange.add_done_callback(lambda _: connection.close())

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        """Do one piece of work. The next may begin only after the rest that this one has earned."""
        await self._turns.acquire()
        started_s = time.thread_time()
        try:
            yield
        finally:
            rest_s = min(_REST_PER_WORK * (time.thread_time() - started_s), _LONGEST_REST_S)
            asyncio.get_running_loop().call_later(max(rest_s, 0.001), self._turns.release)

    async def _exchange(self, connection: socket.socket, peer: str) -> None:
        parser = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
        with suppress(OSError, TimeoutError):
            async with asyncio.timeout(_DEADLINE_S):
                try:
                    request = await self._receive(connection, parser, peer)
                except h11.RemoteProtocolError as error:
                    answer = _encode(parser, _refusal(error.error_status_hint), with_body=False)
                else:
                    async with self._turn():
                        answer = _encode(parser, await self._answer(request), with_body=request.method != "HEAD")
                await asyncio.get_running_loop().sock_sendall(connection, answer)

    async def _receive(self, connection: socket.socket, parser: h11.Connection, peer: str) -> Request:
        events: list[object] = []
        room = MAX_REQUEST_BYTES
        while not events or not isinstance(events[-1], h11.EndOfMessage):
            if room <= 0:
                raise h11.RemoteProtocolError("too large", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
            await _readable(connection)
            async with self._turn():
                if not (data := connection.recv(room)):
                    raise ConnectionError
                room -= len(data)
                parser.receive_data(data)
                while (event := parser.next_event()) not in (h11.NEED_DATA, h11.PAUSED):
                    events.append(event)
                    if isinstance(event, h11.EndOfMessage):
                        break
        head = events[0]
        assert isinstance(head, h11.Request)
        headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        body = b"".join(event.data for event in events if isinstance(event, h11.Data))
        return Request(head.method.decode(), head.target.decode().partition("?")[0], headers, body, peer)

    async def _answer(self, request: Request) -> Response:
        try:
            return await self._handler(request)
        except Exception:
            log.exception("a request failed", path=request.path[:100])
            return _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)


async def _readable(watched: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(watched, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(watched)


def _refusal(status: int) -> Response:
    return Response(status, "text/plain", b"")


def _encode(parser: h11.Connection, response: Response, with_body: bool) -> bytes:
    headers = {
        "Content-Type": response.content_type,
        "Content-Length": str(len(response.body)),
        "Connection": "close",
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "Cross-Origin-Resource-Policy": "same-origin",
        "Referrer-Policy": "same-origin",
    } | response.headers
    status = HTTPStatus(response.status)
    head = parser.send(h11.Response(status_code=status, reason=status.phrase, headers=list(headers.items())))
    return head + response.body if with_body else head
