import json
import logging
import socket
import sqlite3
import subprocess
import threading
import time

import psutil
import pytest

from nmqfeed.util import logs
from tests.harness import ROOT, tool, tree, wait_for
from tests.writers import T0, gz, hmrg, netcdf, volume


@pytest.fixture
def notifications(tmp_path_factory):
    """The messages that come to a socket of the test's own, as systemd's would get them."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(address := str(tmp_path_factory.mktemp("n") / "s"))
        heard = []

        def listen():
            while message := channel.recv(4096):
                heard.append(message.decode())

        (thread := threading.Thread(target=listen)).start()
        yield address, heard
        channel.sendto(b"", address)
        thread.join()


def test_the_notify_protocol_and_a_watchdog_that_starves_in_a_stall(site, notifications):
    address, heard = notifications
    site.configure(decode_timeout="1s")
    daemon = site.start({"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "300000"})
    wait_for(lambda: "READY=1" in heard and heard.count("WATCHDOG=1") > 2)
    daemon.reload()
    wait_for(lambda: heard.count("READY=1") == 2)
    assert any(message.startswith("RELOADING=1\nMONOTONIC_USEC=") for message in heard)

    with sqlite3.connect(site.data / "ledger.sqlite", isolation_level=None) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        site.drop("a", hmrg())
        wait_for(lambda: any("stalled" in message for message in heard))
        fed = heard.count("WATCHDOG=1")
        assert daemon.get("healthz")[0] == 503
        with pytest.raises(AssertionError):
            wait_for(lambda: heard.count("WATCHDOG=1") > fed, seconds=0.5)
    daemon.wait_for_files(archived=1)
    wait_for(lambda: heard.count("WATCHDOG=1") > fed)
    daemon.stop()
    wait_for(lambda: "STOPPING=1" in heard)


def test_the_unit_passes_systemds_own_check():
    done = subprocess.run(
        [tool("systemd-analyze"), "verify", ROOT / "systemd/nmqfeed.service"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "nmqfeed" not in done.stderr, done.stderr


def test_reload_and_a_bad_one_leaves_the_old_in_force(site):
    daemon = site.start()
    (site.folder / "second").mkdir()
    (site.folder / "second/a").write_bytes(hmrg())
    site.configure(watch=["spool", "second"], log={"format": "json"})
    daemon.reload()
    daemon.wait_for_files(archived=1)
    assert json.loads(daemon.log.splitlines()[-1])["product"] == "cref"
    for change, cause in (({"workers": 0}, "workers"), ({"workers": 1, "data_dir": "other"}, "needs a restart")):
        site.configure(**change)
        daemon.reload()
        assert cause in daemon.json("healthz")["warnings"][0]
    (site.folder / "second/b").write_bytes(netcdf())
    daemon.wait_for_files(archived=2)
    assert daemon.metric("config_reloads_total", result="refused") == 2


def test_a_second_daemon_and_a_reindex_are_refused_and_ingest_is_not(site, saved):
    daemon = site.start()
    assert "already running" in site.run("run", status=1).stderr
    assert "stop it first" in site.run("reindex", status=1).stderr
    paths = [site.drop(f"{number}", gz(hmrg(when=T0 + 300 * number))) for number in range(60)]
    tally = site.json("ingest", *paths)
    wait_for(lambda: daemon.metric("files_total") == 60)
    assert tally["archived"] + daemon.metric("files_total", outcome="archived") == len(tree(site.archive)) == 60
    site.run("verify")
    site.configure(data_dir="other", listen=daemon.url[7:-1])
    assert "Address already in use" in site.run("run", status=1).stderr


def test_the_rules_through_a_real_daemon(site):
    site.configure(feeds={"mini": {"products": ["cref"], "cadence": "2s", "deadline": "2s", "canadian_delay": "3s"}})
    daemon = site.start()
    wait_for(lambda: daemon.metric("tile_completeness_ratio", tile="2") == 0)
    cycle = (int(time.time()) // 2 + 1) * 2
    site.drop("2", hmrg(tile="2", when=cycle))
    wait_for(lambda: time.time() > cycle + 2)
    site.drop("1", hmrg(when=cycle, radars=("KTLX", "WUJ")), at=cycle + 2.001)
    site.drop("old", hmrg(tile="2"))
    wait_for(lambda: daemon.metric("cycles_total", outcome="complete") == 1)
    assert daemon.metric("cycles_total", outcome="missing") >= 1  # nothing at all came for those before
    assert [daemon.metric(f"{name}_total") for name in ("delayed", "late", "revised")] == [1, 1, 0]
    assert daemon.metric("arrival_latency_seconds_count") == 3
    assert site.tiles(cycle)["1"]["delayed"] == ["cref"] and site.tiles()["2"]["late"] == ["cref"]
    assert "2011" not in json.dumps(site.json("status"))
    daemon.stop()

    counted = {line.split()[3] for line in daemon.log.splitlines() if "is final" in line}
    daemon = site.start()
    assert (daemon.metric("radars", tile="1", network="canadian"), daemon.metric("archive_files")) == (1, 3)
    assert daemon.metric("tile_data_age_seconds", tile="1") == pytest.approx(time.time() - cycle, abs=3)
    wait_for(lambda: daemon.metric("cycles_total"))
    assert not counted & {line.split()[3] for line in daemon.log.splitlines() if "is final" in line}


def test_a_daemon_that_was_down_does_not_make_punctual_data_late_or_missing(site):
    cycle = int(time.time()) // 300 * 300 - 2700
    with site.committer() as committer:
        committer.ledger.put("final_through mini", cycle - 1)
    for tile in "12":
        for index, make in enumerate((volume, netcdf)):
            site.drop(f"{tile}{index}", make(tile=tile, when=cycle), at=cycle + 90)
    daemon = site.start()
    wait_for(lambda: daemon.metric("cycles_total"))
    assert (daemon.metric("cycles_total", outcome="complete"), daemon.metric("late_total")) == (1, 0)


def test_retention_runs_by_itself_and_the_spool_does_not_bring_the_file_back(site):
    site.configure(retention={"keep": "1s", "interval": "0.2s"})
    path, daemon = site.drop("a", hmrg()), site.start()
    wait_for(lambda: daemon.metric("expired_files_total") == 1)
    path.touch()
    daemon.wait_for_files(archived=1, duplicate=1)
    assert not tree(site.archive)


def test_reloads_retention_and_scrapes_leak_no_descriptors(site):
    site.configure(retention={"interval": "0.02s"}, subscribers={"out": {"type": "directory", "directory": "out"}})
    daemon = site.start()
    daemon.reload()
    process = psutil.Process(daemon.process.pid)
    before = process.num_fds()
    for _ in range(12):
        daemon.reload()
    wait_for(lambda: process.num_fds() < before + 12, 5)


def test_logs_are_one_line_each_and_rate_limited(capsys):
    handler = logs.Handler(as_json=False)
    for number in range(100):
        handler.emit(
            logging.makeLogRecord(
                {"msg": "a\nb\x1b", "levelno": 30, "levelname": "WARNING", "event": "x", "created": T0 + number / 9}
            )
        )
    handler.close_window(T0 + 61)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "2011-03-15T12:35:00Z WARNING a\\nb\\x1b"
    assert len(lines) == 61 and "40 more `x` lines" in lines[-1]


def test_under_journald_a_line_has_a_priority_and_no_time(site):
    (log := site.folder / "log0").touch()
    status = log.stat()
    assert site.start({"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"}).log.startswith("<6>nmqfeed ")
