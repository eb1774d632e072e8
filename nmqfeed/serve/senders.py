"""One try to give one event to one subscriber. A new kind of subscriber is a function in `SENDERS`."""

import asyncio
import json
import os
import shutil
import signal
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp

from nmqfeed import __version__, durable
from nmqfeed.bulk import export
from nmqfeed.config import Config, subscribers
from nmqfeed.config.subscribers import TEMPLATE_FIELDS, fill
from nmqfeed.formats.model import BadFile, Incompatible
from nmqfeed.ingest.announcer import selection
from nmqfeed.ingest.pool import WorkerPool
from nmqfeed.store import naming
from nmqfeed.store.outbox import Event
from nmqfeed.store.records import Series, Version
from nmqfeed.times import parse_time, to_datetime

_PQINSERT_DUPLICATE, _PQINSERT_BAD_INPUT = 4, 3


class Failed(Exception):
    """It may work later."""


class Undeliverable(Exception):
    """It never will."""


@dataclass(frozen=True)
class Parcel:
    config: Config
    event: Event
    files: list[Version]  # the event's file; or those of its tile or cycle that pass the subscriber's filters
    companions: list[Version]  # those that a conversion may join with them
    pool: WorkerPool  # for work that can hang or take long

    def path(self, version: Version) -> Path:
        return self.config.data_dir / "archive" / naming.path(version)

    def values(self, series: Series | None = None, archive_path: str | None = None) -> dict[str, Any]:
        values = dict(self.event.body)
        if series and archive_path:
            values |= series._asdict() | {"archive_path": archive_path, "name": archive_path.rpartition("/")[2]}
        return values

    def values_of(self, version: Version) -> dict[str, Any]:
        # Named as the current version even if it has been revised since, so that its successor replaces it.
        return self.values(version.series, naming.path(version, True)) | {"path": self.path(version)}


async def _run(
    command: Sequence[str], timeout: float, stdin: bytes = b"", env: dict[str, str] | None = None
) -> tuple[int, str]:
    """The exit status and the end of the output. Not pipes: what the command leaves running would hold them."""
    with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as output:
        given.write(stdin)
        given.seek(0)
        process = await asyncio.create_subprocess_exec(
            *command, stdin=given, stdout=output, stderr=output, env=os.environ | (env or {}), start_new_session=True
        )
        try:
            status = await asyncio.wait_for(process.wait(), timeout)
        except TimeoutError:
            raise Failed(f"{command[0]} did not finish in {timeout:g} s") from None
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        output.seek(max(0, output.seek(0, os.SEEK_END) - 300))
        return status, " ".join(output.read(300).decode(errors="replace").split())


async def _ldm(settings: subscribers.LdmSubscriber, parcel: Parcel) -> None:
    for version in parcel.files:
        path = parcel.path(version)
        product_id = fill(settings.product_id, parcel.values_of(version), to_datetime(version.valid_time))
        if len(product_id.encode()) > 255:
            raise Undeliverable(f"the product ID {product_id!r} is longer than LDM's 255 bytes")
        # Always a file name: pqinsert corrupts what it reads from a pipe.
        command = [
            settings.pqinsert,
            "-l",
            "-",
            "-q",
            str(settings.queue),
            "-f",
            settings.feed_type,
            "-p",
            product_id,
            str(path),
        ]
        status, output = await _run(command, settings.timeout)
        if status not in (0, _PQINSERT_DUPLICATE):
            too_big = status == _PQINSERT_BAD_INPUT and os.access(path, os.R_OK)
            raise (Undeliverable if too_big else Failed)(f"pqinsert exited with {status}: {output}")


def copy(source: Path, target: Path) -> None:
    with source.open("rb") as original, durable.replacing(target) as draft, draft.open("wb") as file:
        shutil.copyfileobj(original, file)


async def _directory(settings: subscribers.DirectorySubscriber, parcel: Parcel) -> None:
    def target(values: dict[str, Any], time: int) -> Path:
        relative = fill(settings.path, values, to_datetime(time))
        path = Path(os.path.normpath(f"{settings.directory}/{relative}"))
        if settings.directory not in path.parents:
            raise Undeliverable(f"the path {relative!r} is not below {settings.directory}")
        return path

    if settings.convert is None:
        for version in parcel.files:
            await asyncio.wrap_future(
                parcel.pool.submit(copy, parcel.path(version), target(parcel.values_of(version), version.valid_time))
            )
        return
    recipe = export.Recipe(parcel.config.data_dir / "archive", selection(parcel.config, settings), settings.convert)
    news = {(version.series.tile, name) for version in parcel.files for name in version.series.fields}
    for job in export.jobs(recipe, parcel.companions):
        targets = [target(parcel.values(output.series, output.path), output.time) for output in job.outputs]
        if any((output.series.tile, name) in news for output in job.outputs for name in output.series.fields):
            try:
                await asyncio.wrap_future(parcel.pool.submit(_convert, job, targets))
            except (BadFile, Incompatible) as error:
                raise Undeliverable(str(error)) from None


def _convert(job: export.Job, targets: list[Path]) -> None:
    if not job.is_done(targets):  # a tile's eighteen files make eighteen events, but need not make as many conversions
        export.produce((job, targets))


async def _command(settings: subscribers.CommandSubscriber, parcel: Parcel) -> None:
    values = parcel.values_of(parcel.files[0]) if parcel.event.file else parcel.values()
    time = to_datetime(parse_time(values["time"], 0))
    env = {f"NMQFEED_{name.upper()}": fill(f"{{{name}}}", values, time) for name in TEMPLATE_FIELDS}
    body = parcel.event.body | {"id": parcel.event.id, "files": [str(parcel.path(version)) for version in parcel.files]}
    command = [fill(argument, values, time) for argument in settings.command]
    status, output = await _run(command, settings.timeout, json.dumps(body).encode() + b"\n", env)
    if status:
        raise Failed(f"{command[0]} exited with {status}: {output}")


async def _webhook(settings: subscribers.WebhookSubscriber, parcel: Parcel) -> None:
    headers = {"User-Agent": f"nmqfeed/{__version__}"} | settings.headers
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(settings.timeout), headers=headers) as session,
            session.post(
                settings.url, json=parcel.event.body | {"id": parcel.event.id}, allow_redirects=False
            ) as response,
        ):
            if not 200 <= response.status < 300:
                raise Failed(f"the webhook answered {response.status} {response.reason}")
    except TimeoutError:
        raise Failed(f"the webhook did not answer in {settings.timeout:g} s") from None
    except aiohttp.ClientError as error:
        raise Failed(f"the webhook cannot be reached: {error}") from None


SENDERS: dict[type[subscribers.Subscriber], Callable[[Any, Parcel], Awaitable[None]]] = {
    subscribers.LdmSubscriber: _ldm,
    subscribers.DirectorySubscriber: _directory,
    subscribers.CommandSubscriber: _command,
    subscribers.WebhookSubscriber: _webhook,
}
