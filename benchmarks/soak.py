"""Feed a daemon small cycles with mishaps, kill it at random, and check the archive against what was sent."""

import argparse
import gzip
import hashlib
import json
import random
import subprocess
import time
from collections import Counter
from pathlib import Path

import psutil

from benchmarks.common import BIN, NMQFEED, Daemon, configure, scratch, wait_for
from tests.writers import GRID, T0, gz, hmrg, metadata, volume

SETTINGS = GRID + "spool: {settle: 0.5s}\nworkers: 2\nfeeds: {mini: {products: [mrefl_mosaic, cref]}}\n"
SETTINGS += "subscribers: {copy: {type: directory, directory: copy}}\n"


def digest(content: bytes) -> str:
    return hashlib.sha256(gzip.decompress(content)).hexdigest()


def digests(folder: Path) -> Counter[str]:
    return Counter(digest(path.read_bytes()) for path in folder.rglob("*") if path.is_file() and path.name[0] != ".")


class Soak:
    def __init__(self, work: Path, seed: int) -> None:
        self.work, self.dice, self.config = work, random.Random(seed), configure(work, SETTINGS)
        self.sent: set[str] = set()
        self.counts = Counter[str]()
        self.daemon = Daemon(self.config)

    def send(self, name: str, content: bytes) -> None:
        """As pqact would: appended to a spool file, or piped to the hook; now and then after a failed try."""
        cut = self.dice.random() < 0.05
        self.counts.update(["files"] + ["cut-off writes"] * cut)
        self.sent.add(digest(content))
        short = content[: self.dice.randrange(1, len(content))]
        if self.dice.random() < 0.1:
            for stream in [metadata(short, name, size=len(content))] * cut + [metadata(content, name)]:
                hook = [
                    BIN / "nmqfeed-hook",
                    "--inbox",
                    self.work / "data/inbox",
                    "--log",
                    self.work / "hook.log",
                    "pipe",
                ]
                subprocess.run(hook, input=stream, stderr=subprocess.DEVNULL)
            return
        (path := self.work / "spool" / name).parent.mkdir(parents=True, exist_ok=True)
        self.counts["appends"] += path.exists() or cut
        for part in [short] * cut + [content]:
            with path.open("ab") as file:
                file.write(part)

    def cycle(self, number: int) -> None:
        for tile in "12":
            for make in (hmrg, volume):
                name, options = (
                    f"{number // 12}/tile{tile}/{make.__name__}{number}",
                    {"tile": tile, "when": T0 + 300 * number},
                )
                self.send(name, gz(make(**options)))
                if self.dice.random() < 0.1:
                    self.counts["duplicates"] += 1
                    self.send(name + self.dice.choice(["", ".again"]), gz(make(**options), 1))
                if self.dice.random() < 0.1:
                    self.counts["revisions"] += 1
                    self.send(name, gz(make(**options, seed=1)))

    def kill(self) -> None:
        time.sleep(self.dice.uniform(0, 0.03))  # so that it falls anywhere in the work on the last cycle
        children = psutil.Process(self.daemon.process.pid).children()
        if children and self.dice.random() < 0.3:
            self.counts["workers killed"] += 1
            self.dice.choice(children).kill()
            return
        self.counts["daemons killed"] += 1
        self.daemon.process.kill()
        self.daemon.process.wait()
        wait_for(lambda: not any(child.is_running() and child.status() != "zombie" for child in children), 10)
        self.daemon = Daemon(self.config)

    def catch_up(self) -> None:
        wait_for(lambda: f"nmqfeed_archive_files {len(self.sent)}.0".encode() in self.daemon.get("metrics"), 60)

    def settle(self) -> str:
        """Wait for rest, and describe the daemon then."""
        idle = (b"nmqfeed_backlog_files 0.0", b'nmqfeed_subscriber_backlog_events{subscriber="copy"} 0.0')
        wait_for(lambda: all(line in self.daemon.get("metrics") for line in idle), 60)
        process = psutil.Process(self.daemon.process.pid)
        workers = max(child.memory_info().rss for child in process.children())
        own = f"daemon {process.memory_info().rss / 1e6:.0f} MB, {process.num_fds()} descriptors"
        return f"{own}; largest worker {workers / 1e6:.0f} MB"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument(
        "--kills", type=int, default=50, help="in the first half; the second shows whether one process grows"
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with scratch() as work:
        soak, half = Soak(work, options.seed), options.cycles // 2
        kills = set(soak.dice.sample(range(1, half), min(options.kills, half - 1)))
        try:
            for number in range(options.cycles):
                if number in kills:
                    soak.catch_up()
                soak.cycle(number)
                if number in kills:
                    soak.kill()
                if number in (0, half):
                    soak.catch_up()
                    print("after the last kill:" if number else "at the start:       ", soak.settle())
            soak.catch_up()
            print("at the end:         ", soak.settle())
        except TimeoutError:
            print("the daemon did not catch up")
        finally:
            soak.daemon.__exit__()
        held, archive = digests(work / "data/archive"), work / "data/archive"
        verified = json.loads(
            subprocess.run([NMQFEED, "verify", "-c", soak.config, "--json"], capture_output=True).stdout
        )
        current = [path.relative_to(archive) for path in archive.rglob("*.gz") if path.parent.name != "revisions"]
        faults = {
            "lost": len(soak.sent - set(held)),
            "doubled": held.total() - len(held),
            "invented": len(set(held) - soak.sent),
            "at odds with the ledger": len(verified["findings"]),
            "stale at the subscriber": sum(
                not (work / "copy" / path).exists()
                or (work / "copy" / path).read_bytes() != (archive / path).read_bytes()
                for path in current
            ),
        }
    print(
        f"{options.cycles} cycles, {len(soak.sent)} distinct products:",
        ", ".join(f"{n} {what}" for what, n in sorted(soak.counts.items())),
    )
    print(", ".join(f"{what} {count}" for what, count in faults.items()))
    return any(faults.values())


if __name__ == "__main__":
    raise SystemExit(main())
