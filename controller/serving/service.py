"""Everything that shows the daemon to the outside. None of it can stop control: trouble here is an alarm."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

import structlog

from controller.alerts.service import AlertService
from controller.daemon import Daemon
from controller.overrides.token import ensure_token
from controller.serving.board import Board
from controller.serving.home_assistant.bridge import Bridge
from controller.serving.web.access import Access
from controller.serving.web.routes import Routes
from controller.serving.web.server import Server, listen
from controller.settings import DaemonTables, WebSettings
from controller.status import local_socket
from policies.errors import InputError, RunError
from policies.readers.site_file import SiteFile

log = structlog.get_logger()

RETRY_S = 10.0  # also how soon a deleted token stops working
Service = Callable[[], Awaitable[None]]


@asynccontextmanager
async def serving(daemon: Daemon, file: SiteFile, tables: DaemonTables) -> AsyncIterator[None]:
    """Raises InputError for a mistake in the site file, and nothing after that."""
    board, access = Board(daemon, file, tables.daemon.cycle_s), Access(tables.web.names)
    routes = Routes(daemon, file, board, access)
    services: dict[str, Service] = {
        "commands": partial(_serve_commands, file, routes),
        "errands": board.errands.run,
        "token": partial(_watch_token, daemon, file, access),
    }
    if tables.web.enabled:
        services["page"] = partial(_serve_page, daemon, tables.web, board, routes)
    if tables.home_assistant.enabled and tables.mqtt:
        services["Home Assistant"] = Bridge(daemon, file, board, tables.home_assistant, tables.mqtt).run
    alerts = AlertService(file, tables.alerts, daemon.clock, daemon.store, daemon.alarms)
    if tables.alerts.urls or tables.alerts.urls_file:
        services["alerts"] = alerts.run
    if tables.alerts.heartbeat_url:
        services["heartbeat"] = partial(alerts.keep_beating, lambda: board.health().working)
    tasks = {asyncio.create_task(_keep_up(name, service)) for name, service in services.items()}
    await asyncio.sleep(0)  # lets each service open its socket before the daemon says that it is ready
    try:
        yield
    finally:
        # Cancel until they end: `wait_for` can swallow a cancellation that comes together with its result.
        while tasks:
            for task in tasks:
                task.cancel()
            _, tasks = await asyncio.wait(tasks, timeout=1.0)


async def _keep_up(name: str, service: Service) -> None:
    """Run `service` again whenever it returns or fails."""
    last_failure = None
    while True:
        try:
            await service()
        except Exception as error:
            if repr(error) != last_failure:
                is_bug = not isinstance(error, OSError)
                log.warning("a status service failed", service=name, cause=repr(error), exc_info=is_bug)
            last_failure = repr(error)
        await asyncio.sleep(RETRY_S)


async def _watch_token(daemon: Daemon, file: SiteFile, access: Access) -> None:
    """The file is read again and again, so that deleting it revokes the token with no restart."""
    try:
        access.token = ensure_token(file)
    except InputError as error:
        access.token = None
        # If the disk is full or read-only, the store's alarm already says so.
        trouble = None if "store_unwritable" in daemon.alarms else f"{error}; overrides are refused meanwhile"
        daemon.alarms.set("token_unusable", trouble)
    else:
        daemon.alarms.set("token_unusable", None)


async def _serve_commands(file: SiteFile, routes: Routes) -> None:
    path = file.state_dir / local_socket.NAME
    with socket.socket(socket.AF_UNIX) as listener:
        path.unlink(missing_ok=True)  # we hold the site's lock, so any socket here was left by a dead daemon
        with local_socket.socket_address(file) as address:
            listener.bind(address)
        listener.listen()
        try:
            await Server(routes.answer).serve(listener)
        finally:
            with suppress(OSError):
                path.unlink()


async def _serve_page(daemon: Daemon, web: WebSettings, board: Board, routes: Routes) -> None:
    try:
        listener, board.page = listen(web.host, web.port)
    except RunError as error:
        daemon.alarms.set("web_unavailable", f"{error}; control goes on, and [web] can name another port")
        return
    daemon.alarms.set("web_unavailable", None)
    log.info("serving the page", address=board.page)
    try:
        await Server(routes.answer).serve(listener)
    finally:
        board.page = None
