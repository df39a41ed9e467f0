"""What each address answers."""

import asyncio
import json
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from http import HTTPStatus

from controller.charging.orders import order_of
from controller.children import ChildFailure
from controller.daemon import Daemon
from controller.overrides.model import OverrideKind, check_override
from controller.serving.board import Board
from controller.serving.errands import Answer
from controller.serving.reloading import accept_reload
from controller.serving.web.access import Access
from controller.serving.web.metrics import metrics
from controller.serving.web.page import page
from controller.serving.web.server import Handler, Request, Response
from controller.status.charging import charger_states
from controller.status.document import API_VERSION, as_json
from controller.status.limits import limit_log_csv
from controller.status.past import COLUMNS, Past
from policies.errors import InputError
from policies.readers.site_file import SiteFile
from policies.site.calendar import DAY_S

API = f"/api/v{API_VERSION}"
_OVERRIDES = {f"{API}/overrides/{kind}": kind for kind in OverrideKind}
_POST, _PUT_OR_DELETE = ("POST",), ("PUT", "DELETE")
_STATEMENT = re.compile(rf"{API}/statements/(\d{{4}}-\d\d(?:-\d\d)?)", re.ASCII)
_LIMITS = f"{API}/limits/"
_LIMIT_LOG_S = 92 * DAY_S  # three months fit in memory with ease; `gridkeel export --limits` gives all
_BODY_HINT = 'send a JSON object such as {"value": 0.8, "duration_s": 3600}, with no value for a pause'


class Routes:
    def __init__(self, daemon: Daemon, file: SiteFile, board: Board, access: Access) -> None:
        self._daemon, self._file, self._board, self._access = daemon, file, board, access
        self._history: tuple[Past, Response] | None = None
        self._reading_log = asyncio.Lock()  # one at a time, however many clients ask
        self._views: dict[str, Callable[[], Awaitable[Response]]] = {
            "/": self._page,
            "/healthz": self._health,
            "/metrics": self._metrics,
            f"{API}/status": self._status,
            f"{API}/history": self._last_days,
            f"{API}/limit-log.csv": self._limit_log,
            f"{API}/plan": self._plan,
            f"{API}/statements": self._past,
        }
        self._actions: dict[str, tuple[tuple[str, ...], Handler]] = {
            f"{API}/reload": (_POST, self._reload),
            f"{API}/charge": (_POST, self._charge),
            _LIMITS: (_PUT_OR_DELETE, self._limit),  # and every path below it
        }
        for path, kind in _OVERRIDES.items():
            self._actions[path] = _PUT_OR_DELETE, partial(self._override, kind)
            self._actions[f"{path}/cost"] = _POST, partial(self._cost, kind)

    async def answer(self, request: Request) -> Response:
        if not self._access.knows_host(request):
            return _error(HTTPStatus.MISDIRECTED_REQUEST, "this host name is not ours; add it to names under [web]")
        named = _STATEMENT.fullmatch(request.path)
        if view := partial(self._past, named[1]) if named else self._views.get(request.path):
            return await view() if request.method in ("GET", "HEAD") else _not_allowed("GET, HEAD")
        if action := self._actions.get(_LIMITS if request.path.startswith(_LIMITS) else request.path):
            return await self._act(request, *action)
        return _error(HTTPStatus.NOT_FOUND, f"there is nothing here; try {', '.join([*self._views, *_OVERRIDES])}")

    async def _act(self, request: Request, methods: tuple[str, ...], act: Handler) -> Response:
        """The one way to an action, so that none can be reached without the token."""
        if request.method not in methods:
            return _not_allowed(", ".join(methods))
        if not self._access.is_same_site(request):
            return _error(HTTPStatus.FORBIDDEN, "a page of another site may change nothing")
        if not self._access.has_token(request):
            message = "the token is missing or wrong; `gridkeel override SITE token` prints it"
            return _error(HTTPStatus.UNAUTHORIZED, message, {"WWW-Authenticate": "Bearer"})
        try:
            return await act(request)
        except InputError as error:
            return _error(HTTPStatus.BAD_REQUEST, str(error))

    async def _page(self) -> Response:
        return page()

    async def _health(self) -> Response:
        health, alarms = self._board.health(), [alarm.name for alarm in self._daemon.alarms.active]
        status = HTTPStatus.OK if health.working else HTTPStatus.SERVICE_UNAVAILABLE
        return _json({"health": health, "alarms": alarms}, status)

    async def _metrics(self) -> Response:
        return metrics(await self._board.status())

    async def _status(self) -> Response:
        return _json(as_json(await self._board.status()))

    async def _last_days(self) -> Response:
        past = await self._board.past()
        if self._history is None or self._history[0] is not past:
            names, epochs = ("start_s", "seconds", *COLUMNS), [epoch.with_whole_load() for epoch in past.epochs]
            columns = {name: as_json([getattr(epoch, name) for epoch in epochs]) for name in names}
            self._history = past, _json({"version": API_VERSION} | columns)
        return self._history[1]

    async def _plan(self) -> Response:
        return _errand(self._board.errands.plan(await self._board.status()))

    async def _past(self, name: str | None = None) -> Response:
        return _errand(self._board.errands.past(await self._board.status(), name))

    async def _cost(self, kind: OverrideKind, request: Request) -> Response:
        """It changes nothing, but it makes work, so it needs the token too."""
        value, duration_s = _value_and_duration_s(request.body)
        check_override(self._daemon.site, kind, value, duration_s)
        return _errand(self._board.errands.override_cost(await self._board.status(), kind, value, duration_s))

    async def _reload(self, request: Request) -> Response:
        try:
            await accept_reload(self._daemon, self._file)
        except InputError as error:
            raise InputError(f"{error}\nThe daemon runs on with its earlier settings") from None
        return _json({"version": API_VERSION, "accepted": True})

    async def _limit_log(self) -> Response:
        lines = limit_log_csv(self._file, self._daemon.clock.wall_s() - _LIMIT_LOG_S, 2**62)
        try:
            async with self._reading_log:
                text = await asyncio.to_thread("".join, lines)
        except InputError as error:
            return _error(HTTPStatus.CONFLICT, str(error))
        return Response(HTTPStatus.OK, "text/csv; charset=utf-8", text.encode(), {})

    async def _limit(self, request: Request) -> Response:
        name, body = request.path.removeprefix(_LIMITS), request.body if request.method == "PUT" else b"[]"
        return _json({"version": API_VERSION, "name": name, "limits": len(self._daemon.grid_limits.tell(name, body))})

    async def _charge(self, request: Request) -> Response:
        daemon, (name, words) = self._daemon, _charger_and_order(request.body)
        if daemon.yard is None or daemon.snapshot is None:
            raise InputError("the daemon steers no charger")
        daemon.yard.order(name, order_of(words, daemon.clock.wall_s(), daemon.site.zone), _source(request))
        states = {each.name: each for each in charger_states(daemon.site, daemon.yard, daemon.snapshot)}
        return _json({"version": API_VERSION, "charger": as_json(states[name])})

    async def _override(self, kind: OverrideKind, request: Request) -> Response:
        if request.method == "PUT":
            self._daemon.overrides.set(kind, *_value_and_duration_s(request.body), _source(request))
        else:
            self._daemon.overrides.clear(kind, _source(request))
        return _json({"version": API_VERSION, "overrides": as_json(self._board.overrides())})


def _source(request: Request) -> str:
    return f"web {request.peer}" if request.peer else "command line"


def _charger_and_order(body: bytes) -> tuple[str, str]:
    with suppress(ValueError, RecursionError):
        match json.loads(body):
            case {"charger": str(name), "order": str(words), **rest} if not rest:
                return name, words
    raise InputError('send a JSON object such as {"charger": "bay 1", "order": "20 kWh by 07:00"}')


def _value_and_duration_s(body: bytes) -> tuple[float | None, float]:
    try:
        asked = json.loads(body, parse_int=float)
    except (ValueError, RecursionError):
        raise InputError(_BODY_HINT) from None
    if not isinstance(asked, dict) or asked.keys() - {"value", "duration_s"}:
        raise InputError(_BODY_HINT)
    value, duration_s = asked.get("value"), asked.get("duration_s")
    if not isinstance(value, float | None) or not isinstance(duration_s, float):
        raise InputError(_BODY_HINT)
    return value, duration_s


def _errand(answer: Answer) -> Response:
    if answer is None:
        return _json({"version": API_VERSION, "pending": True}, HTTPStatus.ACCEPTED, {"Retry-After": "1"})
    if isinstance(answer, ChildFailure):
        return _error(HTTPStatus.CONFLICT if answer.bad_input else HTTPStatus.INTERNAL_SERVER_ERROR, answer.reason)
    return _json(answer)


def _json(document: object, status: int = HTTPStatus.OK, headers: dict[str, str] | None = None) -> Response:
    return Response(status, "application/json", json.dumps(document, separators=(",", ":")).encode(), headers or {})


def _error(status: int, message: str, headers: dict[str, str] | None = None) -> Response:
    return _json({"error": message}, status, headers)


def _not_allowed(methods: str) -> Response:
    return _error(HTTPStatus.METHOD_NOT_ALLOWED, f"this address takes {methods}", {"Allow": methods})
