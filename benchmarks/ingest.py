"""`nmqfeed ingest` beside the floor and a plain script: python -m benchmarks.ingest [FOLDER]"""

import shutil
import subprocess
import sys

import psutil

from benchmarks.common import NMQFEED, baseline, configure, cycle_folder, measure, median, scratch

RUNS = 9

if __name__ == "__main__":
    with scratch() as work:
        cycle = cycle_folder(work)
        config, paths = configure(work), sorted(cycle.rglob("*.gz"))
        print(f"{len(paths)} files, {sum(path.stat().st_size for path in paths) / 1e6:.0f} MB; medians of {RUNS} runs")
        floors, ingests, before = [], [], psutil.cpu_times()
        for _ in range(RUNS):  # in turns, so that a change in the machine's load falls on both
            floors.append(baseline("inflate", cycle))
            ingests.append(measure(NMQFEED, "ingest", "-c", config, "--workers", 2, *paths))
            shutil.rmtree(work / "data")
        floor, after = median(floors), psutil.cpu_times()
        user, steal = after.user - before.user, after.steal - before.steal
        print(f"other guests of the host took {steal / (user + steal):.0%} of the processor time")
        costs = {
            "floor": floor,
            "nmqfeed ingest": median(ingests),
            "plain script": baseline("plain", cycle, work / "spool"),
        }
        for name, cost in costs.items():
            print(f"{name:<16}{cost}   {cost.wall / floor.wall:5.2f} x wall {cost.cpu / floor.cpu:5.2f} x CPU")
        # Products so small that decoding costs nothing leave only the one process that commits.
        (small := work / "small").mkdir()
        subprocess.run([sys.executable, "-m", "benchmarks.simulate", small, "small"], check=True)
        count, cost = len(list(small.iterdir())), measure(NMQFEED, "ingest", "-c", config, small)
        copying = baseline("flush", small, work / "spool")
        print(f"one writer: {count / cost.wall:.0f} files/s, {cost.wall / copying.wall:.1f} x a flushed copy of each")
