"""A real daemon on real folders, written to as pqact and scour do."""

import os
import shutil
import signal
import sys
import time
from pathlib import Path

import numpy as np

from nmqfeed.ingest.examine import examine
from nmqfeed.ingest.task import Watched
from nmqfeed.store.ledger.seen import signature
from tests.harness import tree, wait_for
from tests.writers import T0, gz, hmrg, metadata, netcdf, volume


def product(number):
    return gz(hmrg(when=T0 + 300 * number))


def test_files_come_in_every_way(site, tmp_path):
    site.drop("before/start", product(0))
    daemon = site.start()
    for number in range(1, 21):
        site.drop(f"new/{number}/deep/file", product(number))
    site.drop("moved in", product(21), at=T0)
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/file").write_bytes(product(22))
    (tmp_path / "folder").rename(site.spool / "folder")
    site.drop(".hidden", product(23)).rename(site.spool / "renamed")
    site.drop("framed", metadata(product(24)))
    os.mkfifo(site.spool / "pipe")
    (site.spool / "loop").symlink_to(site.spool)
    with (site.spool / "never closed").open("wb", 0) as held:
        held.write(product(25))
        daemon.wait_for_files(archived=26)
        held.write(product(26))
        daemon.wait_for_files(archived=27)
    assert sorted(tree(site.archive).values()) == sorted(map(product, range(27)))
    assert daemon.get("healthz")[0] == 200
    daemon.stop()


def test_rewritten_appended_and_mended(site):
    daemon = site.start()
    path = site.drop("file", product(0))
    daemon.wait_for_files(archived=1)
    with path.open("r+b") as same_inode:
        same_inode.write(gz(hmrg(seed=1)))
        same_inode.truncate()
    daemon.wait_for_files(archived=1, revised=1)
    with path.open("ab") as file:
        file.write(product(1)[:200])
    daemon.wait_for_files(archived=1, revised=1, quarantined=1)
    with path.open("ab") as file:
        file.write(product(1)[200:])
    daemon.wait_for_files(archived=2, revised=1, quarantined=1)
    assert "quarantined" in daemon.log and daemon.metric("quarantined_total", reason="truncated") == 1


def test_a_slow_writer_is_waited_for(site):
    site.configure(spool={"settle": "1h"})
    daemon, whole = site.start(), gz(volume())
    for number, start in enumerate(range(0, len(whole), len(whole) // 3)):
        with (site.spool / "slow").open("ab") as file:
            file.write(whole[start : start + len(whole) // 3])
        site.drop(f"marker{number}", product(number + 1))  # once this is in, the part has been looked at too
        wait_for(lambda number=number: product(number + 1) in tree(site.archive).values())
    wait_for(lambda: whole in tree(site.archive).values())
    assert daemon.metric("files_total", outcome="quarantined") == 0


def test_an_open_file_outlasts_the_settling_time_and_a_hole_is_not_taken_for_cells(site):
    content = hmrg(np.full((21, 31), 300))
    with site.committer() as committer, (site.spool / "file").open("wb", 0) as file:

        def look(quiet):
            watched = Watched(settle=10, signature=signature(os.stat(file.name)), unchanged_for=quiet)
            return examine(committer.task(file.name, "watch", watched=watched))

        file.write(content[:-100])
        assert (look(60).staged, look(121).staged[0].verdict.reason) == ([], "truncated")
        file.truncate(len(content))  # as STDIOFILE does
        assert look(60).staged == []
        file.write(content[-100:])
        assert look(1).staged[0].verdict.statistics["cref"] == ["dBZ", 21 * 31, 30, 30]


def test_an_unchanged_file_is_not_decoded_again_after_a_restart(site):
    site.configure(spool={"settle": "0.3s", "rescan": "0.2s"})
    site.drop("good", product(0))
    site.drop("bad", b"<html>")
    daemon, before = site.start(), tree(site.spool)
    daemon.wait_for_files(archived=1, quarantined=1)
    daemon.stop()
    site.drop("new", product(1))
    daemon = site.start()
    daemon.wait_for_files(archived=1)
    assert daemon.metric("decode_duration_seconds_count") == 1
    assert tree(site.spool) == before | {"new": product(1)}


def test_a_root_that_is_missing_then_made_then_replaced(site):
    site.spool.rmdir()
    daemon = site.start()
    wait_for(lambda: "does not exist" in str(daemon.json("healthz")["warnings"]))
    for number, remove in enumerate(
        [lambda: None, lambda: shutil.rmtree(site.spool), lambda: site.spool.rename(site.folder / "old")]
    ):
        remove()
        site.drop("a/first", product(2 * number))
        daemon.wait_for_files(archived=2 * number + 1)
        site.drop("a/second", product(2 * number + 1))
        daemon.wait_for_files(archived=2 * number + 2)


def test_polling_and_files_deleted_under_us(site):
    site.configure(spool={"poll": True, "rescan": "0.1s"})
    daemon = site.start()
    doomed = site.drop("doomed", product(0)[:50])
    wait_for(lambda: daemon.metric("backlog_files"))
    doomed.unlink()
    site.drop("file", netcdf())
    daemon.wait_for_files(archived=1)
    assert daemon.get("healthz")[0] == 200


def test_lost_events_are_made_good_by_a_scan(site):
    site.configure(spool={"rescan": "1h"})
    daemon = site.start()
    site.drop("first", product(0))
    daemon.wait_for_files(archived=1)
    daemon.process.send_signal(signal.SIGSTOP)
    os.waitpid(daemon.process.pid, os.WUNTRACED)  # until all its threads have stopped, it goes on reading events
    noise = [site.drop(f".noise{number}", b"") for number in range(2)]
    for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 10):
        os.utime(noise[number % 2])
    site.drop("unannounced", product(1))
    daemon.process.send_signal(signal.SIGCONT)
    daemon.wait_for_files(archived=2)
    wait_for(lambda: "dropped events" in daemon.log)


def test_fresh_products_go_first_after_an_outage(site):
    for number in range(40):  # LDM sends the backlog in order, but the clock on the files need not show it
        site.drop(
            time.strftime("%Y%m%d-%H%M%S.gz", time.gmtime(T0 + 300 * number)), product(number), at=time.time() - number
        )
    daemon = site.start()
    daemon.wait_for_files(archived=40)
    order = [line.rpartition("/")[2][:15] for line in daemon.log.splitlines() if " archived " in line]
    assert sorted(order[:10]) == sorted(order)[-10:]


def test_a_backlog_larger_than_the_queue_is_counted_and_all_taken_in(site):
    for number in range(260):
        site.drop(str(number), product(number))
    program = "import nmqfeed.ingest.backlog as b; b.CAPACITY = 50; from nmqfeed.cli import main; main()"
    site.start(command=(sys.executable, "-c", program)).wait_for_files(archived=260)


def test_spool_files_are_removed_once_archived_and_closed(site):
    site.configure(spool={"remove": True, "settle": "0.3s"})
    daemon = site.start()
    with (site.spool / "open").open("wb", 0) as held:
        held.write(product(0))
        site.drop("closed", product(1))
        site.drop("bad", b"<html>")
        daemon.wait_for_files(archived=2, quarantined=1)
        assert set(tree(site.spool)) == {"open", "bad"}
    wait_for(lambda: os.listdir(site.spool) == ["bad"])
    daemon.wait_for_files(archived=2, quarantined=1)
