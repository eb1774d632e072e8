"""A real daemon in a folder of its own, and the simulated feed that writes to its spool."""

import heapq
import json
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import yaml

from nmqfeed.config import load
from nmqfeed.demo import feed
from nmqfeed.store.ledger.connection import Ledger

_HISTORY = 3600


def _free_port(preferred: int) -> int:
    with suppress(OSError), socket.create_server(("127.0.0.1", preferred)) as probe:
        return int(probe.getsockname()[1])
    return _free_port(0)


class Session:
    def __init__(self, folder: Path, port: int) -> None:
        self.config_path, self.log_path, self.url = (
            folder / "nmqfeed.yaml",
            folder / "nmqfeed.log",
            f"http://127.0.0.1:{port}/",
        )
        self.command = sys.argv[0] if Path(sys.argv[0]).name == "nmqfeed" else "nmqfeed"
        self.config_path.write_text(
            "# A simulated feed.\n" + yaml.safe_dump(feed.settings(port), sort_keys=False, default_flow_style=None)
        )
        config = load(self.config_path)
        self._spool, self._grid = config.watch[0], config.feeds["simulated"].grid
        self._first = int(time.time() - _HISTORY) // self._grid.cadence * self._grid.cadence
        self._cycles = 0
        self._due: list[feed.Delivery] = []
        self.daemon: subprocess.Popen[bytes] | None = None
        config.data_dir.mkdir()
        with Ledger(config.data_dir, write=True) as ledger:  # as if the service had been running all along
            ledger.put("first_run", self._first)
            ledger.put("final_through simulated", self._first - 1)

    def deliver(self) -> None:
        while (cycle := self._first + self._cycles * self._grid.cadence) <= time.time():
            for delivery in feed.deliveries(self._grid, cycle, self._cycles):
                heapq.heappush(self._due, delivery)
            self._cycles += 1
        while self._due and self._due[0].time <= time.time():
            heapq.heappop(self._due).write(self._spool)

    def _check_daemon(self) -> None:
        if self.daemon and self.daemon.poll() is not None:
            raise OSError(f"the daemon has stopped: {self.log_path.read_text()[-500:].strip()}")

    def wait_until_caught_up(self) -> None:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline:
            self._check_daemon()
            with suppress(OSError), opener.open(f"{self.url}healthz", timeout=5) as response:
                if json.load(response)["backlog"] == 0 and " archived " in self.log_path.read_text():
                    return
            time.sleep(0.2)

    def feed(self, seconds: float | None) -> None:
        started = time.monotonic()
        while seconds is None or time.monotonic() - started < seconds:
            self.deliver()
            time.sleep(0.5)
            self._check_daemon()


@contextmanager
def running(folder: Path | None, port: int) -> Iterator[Session]:
    with ExitStack() as stack:
        folder = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nmqfeed-demo-")))
        folder.mkdir(parents=True, exist_ok=True)
        session = Session(folder.absolute(), _free_port(port))
        session.deliver()
        command = [sys.executable, "-P", "-m", "nmqfeed", "run", "-c", str(session.config_path)]
        session.daemon = stack.enter_context(
            subprocess.Popen(command, stderr=stack.enter_context(session.log_path.open("wb")))
        )
        stack.callback(session.daemon.terminate)
        session.wait_until_caught_up()
        yield session
