"""Serving the overview as a page, and keeping it fresh."""

import asyncio
import json
from http import HTTPStatus

from controller.overview.views import REFRESH_S, overview_json, overview_page
from controller.overview.watch import Watch
from controller.serving.web.access import Access
from controller.serving.web.server import Request, Response, Server, listen
from controller.settings import WebSettings
from controller.status.document import API_VERSION
from policies.errors import RunError

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; frame-ancestors 'none'"


async def serve_overview(watch: Watch, web: WebSettings, wait_s: float) -> None:
    """Until cancelled."""
    access = Access(web.names)

    async def answer(request: Request) -> Response:
        if not access.knows_host(request):
            return Response(HTTPStatus.MISDIRECTED_REQUEST, "text/plain", b"Add this host name to names under [web].")
        if request.path == "/":
            page = overview_page(watch.glances()).encode()
            return Response(HTTPStatus.OK, "text/html; charset=utf-8", page, {"Content-Security-Policy": _POLICY})
        if request.path == f"/api/v{API_VERSION}/sites":
            return Response(HTTPStatus.OK, "application/json", json.dumps(overview_json(watch.glances())).encode())
        return Response(HTTPStatus.NOT_FOUND, "text/plain", b"There is nothing here; try /.")

    try:
        listener, address = listen(web.host, web.port)
    except RunError as error:
        raise RunError(f"{error}; --port names another") from None
    print(f"The overview is at {address}", flush=True)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(Server(answer).serve(listener))
        while True:
            await asyncio.gather(watch.refresh(wait_s, linger=True), asyncio.sleep(min(wait_s, REFRESH_S)))
