"""The archive over HTTP: listings, files as they are on the disk, and the latest of each product."""

import asyncio
import html
import itertools
import os
import stat
from pathlib import Path
from urllib.parse import quote

import aiofiles.os
from aiohttp import web

from nmqfeed.monitoring.service import Service
from nmqfeed.queries.errors import NotFound
from nmqfeed.store import naming
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import iso
from nmqfeed.util.units import parse_height
from nmqfeed.web import api
from nmqfeed.web.lanes import ThreadLane

_TYPES = {".gz": "application/gzip", ".netcdf": "application/x-netcdf"}


def _listing(folder: Path, name: str) -> str:
    rows = [] if name == "/" else ['<a href="../">../</a>']
    with os.scandir(folder) as entries:
        for entry in sorted(
            (e for e in entries if not e.name.startswith(".") and not e.is_symlink()), key=lambda e: e.name
        ):
            try:
                status = entry.stat()
            except OSError:
                continue  # it has just expired
            raw = os.fsencode(entry.name) + b"/" * entry.is_dir()
            label = raw.decode(errors="replace")
            about = "" if entry.is_dir() else f"{' ' * (56 - len(label))} {iso(status.st_mtime)} {status.st_size:>14,}"
            rows.append(f'<a href="{quote(raw)}">{html.escape(label)}</a>{about}')
    title = html.escape(f"Index of /archive{name}")
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
    return "\n".join(itertools.chain([f"{head}<h1>{title}</h1><pre>"], rows, ["</pre></html>\n"]))


def _send(path: Path, **headers: str) -> web.FileResponse:
    # With the type given, aiohttp adds no Content-Encoding, so a client keeps the gzip as it is.
    # no-cache means "ask first": a revision takes its predecessor's path.
    kind = _TYPES.get(path.suffix, "application/octet-stream")
    return web.FileResponse(path, headers={"Content-Type": kind, "Cache-Control": "no-cache"} | headers)


class Downloads:
    def __init__(self, service: Service, lookups: ThreadLane) -> None:
        self._service, self._root = service, service.config.layout.archive
        self._lookups = lookups

    def _inside(self, relative: str) -> Path:
        parts = [part for part in relative.split("/") if part]
        if "\0" not in relative and not any(part.startswith(".") for part in parts):
            path = Path(os.path.realpath(self._root.joinpath(*parts)))
            if path.is_relative_to(os.path.realpath(self._root)):
                return path
        raise NotFound("there is no such file in the archive")

    async def archive(self, request: web.Request) -> web.StreamResponse:
        relative = request.match_info.get("path", "")
        try:
            path = await asyncio.to_thread(self._inside, relative)
            mode = (await aiofiles.os.stat(path)).st_mode
        except OSError:
            mode = 0
        if stat.S_ISREG(mode):
            return _send(path)
        if not stat.S_ISDIR(mode):
            raise NotFound("there is no such file in the archive")
        if not request.path.endswith("/"):  # relative, so that it holds behind a proxy with a prefix
            raise web.HTTPMovedPermanently(quote(request.path.rpartition("/")[2]) + "/")
        return web.Response(text=await self._lookups.run(_listing, path, f"/{relative}"), content_type="text/html")

    def _newest(self, given: dict[str, str]) -> str:
        config, now = self._service.config, self._service.clock()
        question = api.Question(given, config, now, "grid tile product format level")
        level = api.parsed(parse_height, given, "level")
        with Ledger(config.data_dir, create=False) as ledger:
            series = files.all_series(ledger)
            keys = [key for key in question.series(ledger) if series[key].level in (None, level)]
            keys.sort(
                key=lambda key: (len(series[key].fields), series[key].format)
            )  # the product's own file wins a tie
            if version := files.latest(ledger, keys, now + 600):
                return naming.path(version)
        raise NotFound("the archive has no such product; one that comes a level at a time needs ?level=METRES")

    async def latest(self, request: web.Request) -> web.StreamResponse:
        relative = await self._lookups.run(self._newest, {**request.query, **request.match_info})
        path = await asyncio.to_thread(self._inside, relative)
        located = {"Content-Location": f"../../../archive/{quote(relative)}"}
        return _send(path, **located, **{"Content-Disposition": f'attachment; filename="{quote(path.name)}"'})
