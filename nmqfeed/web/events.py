"""Server-Sent Events, read from the ledger's log: a client that says where it was misses nothing."""

import asyncio
import json
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from aiohttp import web

from nmqfeed.queries.errors import BadQuestion
from nmqfeed.store.errors import STORE_FAULTS
from nmqfeed.store.ledger import outbox
from nmqfeed.store.ledger.connection import Ledger

T = TypeVar("T")
_POLL = 0.1  # other processes write events too, so the ledger is asked instead of the pipeline
_KEEP_ALIVE = 15
_PAGE = 200


class EventStream:
    def __init__(self, data_dir: Path) -> None:
        self._data_dir, self._thread = data_dir, ThreadPoolExecutor(1)
        self._newest, self._clients = 0, 0
        self._news = asyncio.Condition()

    async def _read(self, query: Callable[..., T], *args: object) -> T:
        def read() -> T:
            # Opened anew each time, since the data's disk can go and come back.
            with Ledger(self._data_dir, create=False) as ledger:
                return query(ledger, *args)

        return await asyncio.wrap_future(self._thread.submit(read))

    async def run(self) -> None:
        try:
            while True:
                await asyncio.sleep(_POLL)
                with suppress(*STORE_FAULTS):
                    if self._clients and (newest := await self._read(outbox.newest_id)) != self._newest:
                        async with self._news:
                            self._newest = newest
                            self._news.notify_all()
        finally:
            self._thread.shutdown()

    async def handle(self, request: web.Request) -> web.StreamResponse:
        given = (request.headers.get("Last-Event-ID") or request.query.get("last_event_id", "")).strip()
        if not re.fullmatch(r"\d{0,18}", given):
            raise BadQuestion(f"Last-Event-ID: {given!r} is not the ID of an event")
        newest, oldest = await self._read(outbox.newest_id), await self._read(outbox.oldest_id)
        cursor = int(given or newest)
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        # The ID alone fires no event, but lets a browser resume even if it is cut off before the first one.
        opening = "retry: 2000\n" + ("" if given else f"id: {cursor}\n") + "\n"
        if cursor and not oldest - 1 <= cursor <= newest:
            gap = {"event": "gap", "message": "the events after that ID are no longer kept; ask /api/v1/files"}
            opening += f"event: gap\ndata: {json.dumps(gap)}\n\n"
            cursor = oldest - 1
        self._clients += 1
        try:
            await response.write(opening.encode())
            while True:
                cursor = await self._send_after(cursor, response)
        except (ConnectionError, *STORE_FAULTS):
            return response  # a client comes back by itself
        finally:
            self._clients -= 1

    async def _send_after(self, cursor: int, response: web.StreamResponse) -> int:
        known = self._newest
        if events := await self._read(outbox.after, cursor, _PAGE):
            await response.write(
                "".join(
                    f"id: {e.id}\nevent: {e.body['event']}\ndata: {json.dumps(e.body)}\n\n" for e in events
                ).encode()
            )
            if len(events) == _PAGE:
                return events[-1].id
        try:
            async with asyncio.timeout(_KEEP_ALIVE), self._news:
                await self._news.wait_for(lambda: self._newest != known)
        except TimeoutError:
            await response.write(b": still here\n\n")
        return events[-1].id if events else cursor
