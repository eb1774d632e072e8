"""The routes, read-only. The server has a thread and an event loop of its own, so no client can hold up ingest."""

import asyncio
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from nmqfeed.monitoring.service import Service
from nmqfeed.queries import pictures
from nmqfeed.store.errors import STORE_FAULTS
from nmqfeed.util import logs
from nmqfeed.util.units import parse_height
from nmqfeed.web import api
from nmqfeed.web.downloads import Downloads
from nmqfeed.web.errors import errors_as_json
from nmqfeed.web.events import EventStream
from nmqfeed.web.lanes import ProcessLane, ThreadLane
from nmqfeed.web.pictures import Cache, draw

_PAGE = Path(__file__).with_name("page")
_PAGE_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_FROM_PAGE = "X-Nmqfeed-Page"  # the header with which the status page asks for its pictures
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


class _PictureLane:
    """A thread that finds a picture's files, a process that draws it, and a cache."""

    def __init__(self) -> None:
        self.planning = ThreadLane("pictures")
        self.drawing = ProcessLane()
        self.cache = Cache()

    def close(self) -> None:
        self.planning.close()
        self.drawing.close()


class _Site:
    def __init__(self, service: Service, registry: CollectorRegistry) -> None:
        self._service, self._registry = service, registry
        self._events = EventStream(service.config.data_dir)
        # From memory, so that the page waits for no thread and no disk.
        self._page_files = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.suffix in _PAGE_TYPES}
        self._lanes = lanes = ExitStack()
        self._scrapes = lanes.enter_context(closing(ThreadLane("metrics")))
        self._lookups = lanes.enter_context(closing(ThreadLane("downloads", size=2)))
        self._quick_queries = lanes.enter_context(closing(ProcessLane()))
        self._slow_queries = lanes.enter_context(closing(ProcessLane()))
        self._page_pictures = lanes.enter_context(closing(_PictureLane()))
        self._other_pictures = lanes.enter_context(closing(_PictureLane()))

    def _application(self) -> web.Application:
        async def protect(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(_HEADERS)

        downloads = Downloads(self._service, self._lookups)
        application = web.Application(middlewares=[errors_as_json])
        application.on_response_prepare.append(protect)
        application.add_routes(
            [
                web.get("/", self._page),
                web.get(r"/page/{name:\w+\.(?:js|css)}", self._page),
                web.get("/healthz", self._health),
                web.get("/metrics", self._metrics),
                web.get("/picture.png", self._picture),
                web.get("/api/v1/events", self._stream, allow_head=False),
                web.get(f"/api/v1/{{route:{'|'.join(api.ROUTES)}}}", self._api),
                web.get("/archive", downloads.archive),
                web.get("/archive/{path:.*}", downloads.archive),
                web.get("/latest/{grid}/{tile}/{product}", downloads.latest),
            ]
        )
        return application

    async def serve(self, listener: socket.socket, ready: Callable[[], None]) -> None:
        runner = web.AppRunner(
            self._application(), access_log=None, shutdown_timeout=0.2, handler_cancellation=True, keepalive_timeout=75
        )
        await runner.setup()
        try:
            await web.SockSite(runner, listener, backlog=512).start()
            ready()
            await self._follow_events()
        finally:
            await runner.cleanup()
            self._lanes.close()

    async def _follow_events(self) -> None:
        """A fault here must not take the other routes with it. Clients of the stream come back by themselves."""
        while True:
            try:
                await self._events.run()
            except Exception as error:
                logs.error("events_failed", f"the event stream failed, and starts again ({error!r})")
            with suppress(*STORE_FAULTS):
                self._events = EventStream(self._service.config.data_dir)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        return await self._events.handle(request)

    async def _page(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._page_files:
            raise web.HTTPNotFound
        content_type = _PAGE_TYPES[Path(name).suffix]
        return web.Response(
            body=self._page_files[name], content_type=content_type, headers={"Cache-Control": "no-cache"}
        )

    async def _health(self, _: web.Request) -> web.Response:
        health = self._service.health
        causes = health.causes
        body = {"status": "failing" if causes else "ok", "problems": causes, "warnings": list(health.warnings.values())}
        return web.json_response(body | {"backlog": self._service.backlog}, status=503 if causes else 200)

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = await self._scrapes.run(encode, self._registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def _api(self, request: web.Request) -> web.Response:
        route, config, now = request.match_info["route"], self._service.config, self._service.clock()
        given = {key: ",".join(request.query.getall(key)) for key in request.query}
        lane = self._quick_queries if api.is_quick(route, given, config, now) else self._slow_queries
        body = await lane.run(api.answer, route, given, config, now)
        return web.Response(body=body, content_type="application/json", headers={"Cache-Control": "no-store"})

    async def _picture(self, request: web.Request) -> web.Response:
        config, now = self._service.config, self._service.clock()
        question = api.Question(request.query, config, now, "grid tile product level time width")
        choice: dict[str, Any] = {key: question.given.get(key) for key in ("grid", "tile", "product")}
        choice |= {"height": api.parsed(parse_height, question.given, "level"), "time": question.time("time")}
        width = question.number("width", 1400, 600, 4000)
        lane = self._page_pictures if _FROM_PAGE in request.headers else self._other_pictures
        plan = await lane.planning.run(pictures.plan, config, now, width=width, **choice)
        headers = {"ETag": f'"{plan.key}"', "Cache-Control": "no-cache"}
        if plan.key in request.headers.get("If-None-Match", ""):
            return web.Response(status=304, headers=headers)
        png = await lane.cache.get(plan.key, partial(lane.drawing.run, draw, plan, config.catalog))
        return web.Response(body=png, content_type="image/png", headers=headers)


@contextmanager
def serving(service: Service, registry: CollectorRegistry, listener: socket.socket) -> Iterator[None]:
    started: Future[Callable[[], object]] = Future()  # gives the way to stop it

    async def main() -> None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task
        try:
            with suppress(asyncio.CancelledError):
                await _Site(service, registry).serve(
                    listener, lambda: started.set_result(lambda: loop.call_soon_threadsafe(task.cancel))
                )
        except Exception as error:
            started.set_exception(error)

    thread = threading.Thread(target=asyncio.run, args=(main(),), name="http", daemon=True)
    thread.start()
    stop = started.result()
    try:
        yield
    finally:
        stop()
        thread.join(timeout=3)
