import json
import os
import subprocess
import sys
import time

import pytest

from nmqfeed.daemon.inbox import publish_drafts
from nmqfeed.hook import parse_envelope
from tests.harness import HOOK, SAMPLES, needs_samples, tree, wait_for
from tests.writers import T0, gz, hmrg, metadata, netcdf, volume


def entries(site):
    """Notes and payload, in the order of arrival."""
    found = [
        (parse_envelope(raw), raw)
        for _, raw in sorted(tree(site.inbox).items(), key=lambda item: item[0].rpartition("~")[2])
    ]
    return [(notes, raw[start:]) for (notes, start), raw in found]


def test_it_works_while_the_daemon_is_down_which_then_empties_the_inbox(site):
    site.configure(watch=[])
    site.drop("tile1/a b", gz(hmrg()))
    assert site.hook("file", "tile1/a b", cwd=site.spool).returncode == 0
    assert (
        site.hook(
            "pipe", input=metadata(b"", "_BEGIN_") + metadata(netcdf(), "/data/x\ny") + metadata(volume())
        ).returncode
        == 0
    )
    assert site.hook("pipe", input=gz(hmrg(tile="2")) + gz(netcdf(tile="2"))).returncode == 0
    assert site.hook("pipe", input=b"").returncode == 0
    (site.inbox / "by hand").write_bytes(volume(tile="2"))
    handed_over = time.time()
    site.start().wait_for_files(archived=6)
    assert not tree(site.inbox)
    detail = site.json("status", "--tile", "1", "--cycle", "20110315-123500")
    arrivals = {arrival["source"]: arrival for file in detail["files"] for arrival in file["arrivals"]}
    assert set(arrivals) == {str(site.spool / "tile1/a b"), "/data/x?y", "/data/tile1/a.gz"}
    assert [arrivals["/data/x?y"][key] for key in ("via", "origin", "created")] == [
        "hook",
        "upstream.example.edu",
        "2011-03-15T12:35:30Z",
    ]
    assert all(T0 + arrival["latency"] <= handed_over + 0.1 for arrival in arrivals.values())


def test_a_cut_off_stream_is_reported_and_never_passed_as_whole(site):
    # Even though what did come is a sound product in itself.
    done = site.hook("pipe", input=metadata(netcdf()) + metadata(gz(hmrg()), size=99_999))
    assert done.returncode == 1 and b"cut off after" in done.stderr
    assert "cut off after" in (site.folder / "hook.log").read_text()
    assert site.hook("pipe", input=metadata(netcdf())[:60]).returncode == 1
    site.start().wait_for_files(archived=1, quarantined=2)
    assert gz(hmrg()) in tree(site.data / "quarantine").values()


@pytest.mark.parametrize("frame", [metadata, bytes])
def test_a_pipe_that_stays_open(site, frame):
    daemon = site.start()
    with subprocess.Popen([HOOK, "--inbox", site.inbox, "pipe"], stdin=subprocess.PIPE, bufsize=0) as hook:
        hook.stdin.write(frame(gz(hmrg())))
        daemon.wait_for_files(archived=1)
        hook.stdin.write(frame(volume())[:900])  # pqact stalls in the middle of a product
        wait_for(lambda: len(os.listdir(site.inbox)) == 1 and (frame is metadata or daemon.metric("backlog_files")))
        hook.stdin.write(frame(volume())[900:])
        daemon.wait_for_files(archived=2)
    assert hook.returncode == 0
    wait_for(lambda: not os.listdir(site.inbox))


def test_two_hundred_at_once(site):
    paths = [site.drop(f"{number}/same name", hmrg(when=T0 + number)) for number in range(200)]
    hooks = [subprocess.Popen([HOOK, "--inbox", site.inbox, "file", path]) for path in paths]
    assert {hook.wait() for hook in hooks} == {0}
    assert sorted(payload for _, payload in entries(site)) == sorted(path.read_bytes() for path in paths)


def test_errors_name_the_cause_and_the_other_files_still_go(site):
    done = site.hook("file", site.spool / "absent", site.spool, site.drop("good", b"x"))
    assert done.returncode == 1 and b"No such file" in done.stderr and len(done.stderr.splitlines()) == 2
    assert [payload for _, payload in entries(site)] == [b"x"]
    assert site.hook("frobnicate").returncode == 2


def test_what_a_killed_hook_leaves_is_hidden_and_then_examined(site):
    with subprocess.Popen([HOOK, "--inbox", site.inbox, "pipe"], stdin=subprocess.PIPE, bufsize=0) as hook:
        hook.stdin.write(metadata(bytes(300_000))[:200_000])
        wait_for(lambda: any(tree(site.inbox).values()))
        publish_drafts(site.inbox, time.time() + 999)
        assert os.listdir(site.inbox)[0].startswith(".")
        hook.kill()
    publish_drafts(site.inbox, time.time() + 999)
    site.start().wait_for_files(quarantined=1)


def test_it_imports_nothing_slow_or_foreign():
    program = (
        "import sys; before = set(sys.modules); import nmqfeed.hook; print(repr(sorted(set(sys.modules) - before)))"
    )
    loaded = json.loads(subprocess.check_output([sys.executable, "-c", program], text=True).replace("'", '"'))
    assert set(loaded) <= {
        "nmqfeed",
        "nmqfeed.hook",
        "nmqfeed.pqact",
        "__future__",
        "fcntl",
        "select",
        "struct",
        "_struct",
    }


@needs_samples
@pytest.mark.parametrize(
    ("name", "status", "sizes"),
    [
        ("pipe_metadata_1", 0, [44]),
        ("pipe_metadata_2", 0, [44, 53]),
        ("pipe_metadata_begin", 0, [44, 53, 56, 8]),
        ("pipe_metadata_idsig", 0, [8]),
        ("pipe_metadata_removewmo", 0, [20]),
        ("pipe_plain_2", 0, [97]),
        ("pipe_nodata_2", 1, None),
    ],
)
def test_real_streams(site, name, status, sizes):
    assert site.hook("pipe", input=(SAMPLES / f"pqact/{name}.bin").read_bytes()).returncode == status
    assert sizes in (None, [len(payload) for _, payload in entries(site)])
    if name == "pipe_metadata_1":
        notes = entries(site)[0][0]
        assert (notes["id"][:12], notes["created"]) == ("/data/tile1/", "1797746040.947764")
