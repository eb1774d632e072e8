"""What a release stored opens, whole. `record.py` made each folder; format 1 is that of commit 3c69d0e."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.harness import tree, wait_for
from tests.writers import T0, gz, hmrg


def assert_still_holds(then, now):
    """An answer may have gained keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_still_holds(value, now[key])
    elif isinstance(then, list):
        for old, new in zip(then, now, strict=True):
            assert_still_holds(old, new)
    else:
        assert then == now


@pytest.mark.parametrize("name", ["format-1.tar.gz"])
def test_a_released_data_folder_gives_the_same_answers_and_the_daemon_goes_on_with_it(site, name):
    subprocess.run(["tar", "-xzf", Path(__file__).with_name(name), "-C", site.folder], check=True)
    stored, refused = tree(site.archive), tree(site.data / "quarantine")
    assert len(stored) == 7 and len(tree(site.inbox)) == 2 and (site.data / "ledger.sqlite-wal").stat().st_size
    for recorded in json.loads((site.folder / "answers.json").read_text()):
        assert_still_holds(recorded["answer"], site.json(*recorded["question"]))

    daemon = site.start()
    site.drop("again", gz(hmrg(seed=1)))
    site.drop("revised", gz(hmrg(tile="2", when=T0 + 600, seed=1)))
    daemon.wait_for_files(archived=2, duplicate=1, revised=1)
    wait_for(lambda: daemon.metric("subscriber_backlog_events") == 0)
    daemon.stop()
    held = tree(site.archive)
    assert set(stored.values()) < set(held.values()) and tree(site.data / "quarantine") == refused
    live = {path: content for path, content in held.items() if "revisions" not in path and "grib2" not in path}
    assert tree(site.folder / "out") == live
    assert site.json("verify")["checked"] == 10
