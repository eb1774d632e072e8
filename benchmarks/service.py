"""The running daemon: latency, alone and under downloads; the hook; a rescan. python -m benchmarks.service [FOLDER]"""

import asyncio
import json
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import aiohttp
import psutil

from benchmarks.common import BIN, NMQFEED, Daemon, configure, cycle_folder, products, scratch, wait_for
from nmqfeed.store.ledger import seen
from nmqfeed.store.ledger.connection import Ledger

CLIENTS, SPOOL_FILES = 50, 100_000


def timed(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def latencies(work: Path, entries: list[dict[str, object]]) -> str:
    """From each file's close to its place in the archive."""
    taken = []
    for entry in entries:
        time_, name = str(entry["valid_time"]), entry["fields"][0]["name"]
        day, stamp = time_[:10].replace("-", "/"), time_[:19].replace("-", "").replace(":", "").replace("T", "-")
        target = work / f"data/archive/{entry['grid']}/{day}/tile{entry['tile']}/{name}/{stamp}.hmrg.gz"
        shutil.copyfile(str(entry["file"]), work / "spool" / f"{entry['tile']}-{name}")
        taken.append(timed(lambda target=target: wait_for(target.exists, step=0.002)))
        time.sleep(0.05)
    return f"median {statistics.median(taken) * 1000:4.0f} ms, worst {max(taken) * 1000:4.0f} ms of {len(taken)}"


def download(url: str, stop: "multiprocessing.synchronize.Event") -> None:
    async def client(session: aiohttp.ClientSession) -> int:
        size = 0
        while not stop.is_set() and time.monotonic() < started + 60:
            async with session.get(url) as response:
                async for chunk in response.content.iter_any():
                    size += len(chunk)
        return size

    async def clients() -> None:
        async with aiohttp.ClientSession(read_bufsize=1 << 20) as session:
            size = sum(await asyncio.gather(*(client(session) for _ in range(CLIENTS))))
        print(f"  the {CLIENTS} clients took {size / 1e6 / (time.monotonic() - started):.0f} MB/s", flush=True)

    started = time.monotonic()
    asyncio.run(clients())


def live(work: Path, cycle: Path) -> None:
    found, config = products(cycle), configure(work)
    flat = [entry for entry in found if entry["format"] == "hmrg" and entry["nz"] == 1]
    subprocess.run(
        [NMQFEED, "ingest", "-c", config, *(entry["file"] for entry in found if entry not in flat)],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    with Daemon(config) as daemon:
        largest = max(json.loads(daemon.get("api/v1/files"))["files"], key=lambda file: file["size"])
        print("close to archive, idle:          ", latencies(work, flat[::2]))
        clients = multiprocessing.Process(
            target=download, args=(daemon.url + largest["url"][1:], stop := multiprocessing.Event())
        )
        clients.start()
        time.sleep(1)
        print(f"close to archive, {CLIENTS} downloads:  ", latencies(work, flat[1::2]), flush=True)
        stop.set()
        clients.join()
        for name in ("cold", "cached"):
            print(f"national composite over HTTP, {name}: {timed(lambda: daemon.get('picture.png')):.3f} s")


def hook(work: Path) -> None:
    (product := work / "product").write_bytes(os.urandom(20_000))
    commands = [sys.executable, "-c", "pass"], [BIN / "nmqfeed-hook", "--inbox", work / "inbox", "file", product]
    runs = [
        [timed(lambda command=command: subprocess.run(command, check=True)) for command in commands] for _ in range(100)
    ]
    bare, hooked = map(statistics.median, zip(*runs, strict=True))
    print(f"hook: {hooked * 1000:.1f} ms, {hooked / bare:.2f} x python -c pass")


def rescan(work: Path) -> None:
    config = configure(work, "spool: {rescan: 4s}\n")
    (work / "data").mkdir()
    with Ledger(work / "data", write=True) as ledger, ledger.transaction():
        for number in range(SPOOL_FILES):
            (path := work / f"spool/tile{number % 8}/{number % 21}/{number}.gz").parent.mkdir(
                parents=True, exist_ok=True
            )
            path.touch()
            seen.put(ledger, "watch", str(path), seen.Seen(seen.signature(path.stat()), 0, "", True))
    bare = timed(
        lambda: [os.stat(f"{folder}/{name}") for folder, _, names in os.walk(work / "spool") for name in names]
    )
    with Daemon(config) as daemon:
        # A scan comes every 4 s or a little more, so this window holds two or three.
        process, waits = psutil.Process(daemon.process.pid), []
        time.sleep(3)
        before, end = sum(process.cpu_times()[:2]), time.monotonic() + 11
        while time.monotonic() < end:
            (path := work / f"spool/probe{len(waits)}").write_bytes(b"<html>%d" % len(waits))
            waits.append(
                timed(
                    lambda path=path: wait_for(
                        lambda: any(work.glob(f"data/quarantine/html/*-{path.name}")), step=0.005
                    )
                )
            )
            time.sleep(0.25)
        cpu = (sum(process.cpu_times()[:2]) - before) / 2
    print(f"rescan of {SPOOL_FILES:,} known files: at most {cpu:.2f} s CPU, {cpu / bare:.1f} x a bare walk;", end=" ")
    print(f"a new file meanwhile waited at most {max(waits) * 1000:.0f} ms")


if __name__ == "__main__":
    with scratch() as folder:
        live(folder / "live", cycle_folder(folder))
        hook(folder)
        rescan(folder / "rescan")
