"""The routes, read-only. The server has a thread and an event loop of its own, so no client can hold up ingest."""

import asyncio
import socket
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from nmqfeed.formats.model import BadFile, Incompatible
from nmqfeed.history import BadQuestion, NotFound
from nmqfeed.ingest.pool import WorkerDied, WorkerPool
from nmqfeed.serve import pictures, queries
from nmqfeed.serve.downloads import Downloads
from nmqfeed.serve.gauges import Service
from nmqfeed.serve.stream import EventStream
from nmqfeed.store.ledger import STORE_FAULTS, describe
from nmqfeed.units import parse_height

T = TypeVar("T")
_PAGE = Path(__file__).with_name("page")
_MAX_QUEUED = 100  # questions, and as many pictures
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
}


@web.middleware
async def _errors(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    headers = {}
    try:
        return await handler(request)
    except NotFound as error:
        status, message = 404, str(error)
    except (BadQuestion, Incompatible) as error:
        status, message = 400, str(error)
    except web.HTTPError as error:
        status = error.status
        message = {404: f"there is no route {request.path}", 405: "the server is read-only"}.get(
            status, error.text or ""
        )
        headers = {key: value for key, value in error.headers.items() if key in ("Allow", "Retry-After")}
    except (BadFile, WorkerDied, *STORE_FAULTS) as error:
        status, message = 503, describe(error)
    return web.json_response({"error": message}, status=status, headers=headers)


class _Helper:
    """A process with a low priority, and a bounded queue before it."""

    def __init__(self) -> None:
        self.pool, self._queued = WorkerPool(1, timeout=60, nice=10), 0

    async def run(self, function: Callable[..., T], *args: object) -> T:
        if self._queued >= _MAX_QUEUED:
            raise web.HTTPServiceUnavailable(
                text="too many requests are waiting; try again", headers={"Retry-After": "2"}
            )
        self._queued += 1
        try:
            return await asyncio.wrap_future(self.pool.submit(function, *args))
        finally:
            self._queued -= 1


class _Site:
    def __init__(self, service: Service, registry: CollectorRegistry) -> None:
        self._service, self._registry = service, registry
        self._answers, self._artist, self._cache = _Helper(), _Helper(), pictures.Cache()
        self._events, self._scraping = EventStream(service.config.data_dir), asyncio.Lock()

    def _application(self) -> web.Application:
        async def protect(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(_HEADERS)

        downloads, application = Downloads(self._service), web.Application(middlewares=[_errors])
        application.on_response_prepare.append(protect)
        application.add_routes(
            [
                web.get("/", self._page),
                web.get(r"/page/{name:\w+\.(?:js|css)}", self._page),
                web.get("/healthz", self._health),
                web.get("/metrics", self._metrics),
                web.get("/picture.png", self._picture),
                web.get("/api/v1/events", self._events.handle, allow_head=False),
                web.get(f"/api/v1/{{route:{'|'.join(queries.ROUTES)}}}", self._api),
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
            await self._events.run()
        finally:
            await runner.cleanup()
            self._answers.pool.shutdown()
            self._artist.pool.shutdown()

    async def _page(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(
            _PAGE / request.match_info.get("name", "index.html"), headers={"Cache-Control": "no-cache"}
        )

    async def _health(self, _: web.Request) -> web.Response:
        health = self._service.health
        causes = health.causes
        body = {"status": "failing" if causes else "ok", "problems": causes, "warnings": list(health.warnings.values())}
        return web.json_response(body | {"backlog": self._service.backlog}, status=503 if causes else 200)

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        async with self._scraping:
            return web.Response(
                body=await asyncio.to_thread(encode, self._registry), headers={"Content-Type": content_type}
            )

    async def _api(self, request: web.Request) -> web.Response:
        given = {key: ",".join(request.query.getall(key)) for key in request.query}
        body = await self._answers.run(
            queries.answer, request.match_info["route"], given, self._service.config, self._service.clock()
        )
        return web.Response(body=body, content_type="application/json", headers={"Cache-Control": "no-store"})

    async def _picture(self, request: web.Request) -> web.Response:
        config, now = self._service.config, self._service.clock()
        question = queries.Question(request.query, config, now, "grid tile product level time width")
        choice: dict[str, Any] = {key: question.given.get(key) for key in ("grid", "tile", "product")}
        choice |= {"height": queries.parsed(parse_height, question.given, "level"), "time": question.time("time")}
        plan = await asyncio.to_thread(
            pictures.plan, config, now, width=question.number("width", 1400, 600, 4000), **choice
        )
        headers = {"ETag": f'"{plan.key}"', "Cache-Control": "no-cache"}
        if plan.key in request.headers.get("If-None-Match", ""):
            return web.Response(status=304, headers=headers)
        png = await self._cache.get(plan.key, partial(self._artist.run, pictures.draw, plan, config.catalog))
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
