"""The archive's place. tests/daemon/test_storage.py has real mounts."""

import shutil

import pytest

from nmqfeed.store import disks
from nmqfeed.store.disks import Evidence, weigh
from nmqfeed.store.errors import DiskAway
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util import mounts
from tests.writers import hmrg


@pytest.mark.parametrize(
    ("sought", "found", "was_mount", "is_mount", "evidence"),
    [
        (0, 0, False, False, Evidence.IS_THE_ARCHIVE),  # a new site
        (4, 1, False, False, Evidence.IS_THE_ARCHIVE),  # moved, and some files are missing
        (4, 0, False, False, Evidence.LACKS_ITS_FILES),
        (4, 4, True, True, Evidence.IS_THE_ARCHIVE),  # another device number after a reboot
        (4, 0, True, True, Evidence.LACKS_ITS_FILES),  # another disk
        (0, 0, True, False, Evidence.UNMOUNTED),
        (4, 2, True, False, Evidence.UNMOUNTED),
        (4, 3, True, False, Evidence.IS_THE_ARCHIVE),  # copied off its own disk
    ],
)
def test_the_evidence(sought, found, was_mount, is_mount, evidence):
    assert weigh(sought=sought, found=found, was_mount=was_mount, is_mount=is_mount) is evidence


def test_a_bare_mount_point_is_refused_until_it_is_accepted(site, monkeypatch):
    with monkeypatch.context() as mounted:
        mounted.setattr(mounts, "is_mounted", lambda _: True)
        site.take(hmrg())
    shutil.rmtree(site.archive)
    with Ledger(site.data, write=True) as ledger:
        disk = disks.ArchiveDisk(site.archive, ledger)
        with pytest.raises(DiskAway, match=r"was a mount point.*--new-disk"):
            disk.confirm()
        disk.accept()
        disk.confirm()


def test_a_disk_that_goes_during_a_change_undoes_it_in_the_ledger(site):
    site.take(b"".join(hmrg(name=f"other{number}") for number in range(51)))  # more series than are looked at
    with site.committer() as committer:
        with pytest.raises(DiskAway, match="in the middle of a change"), committer.archive.transaction():
            committer.ledger.put("mark", 1)
            site.archive.rename(site.folder / "away")
        with pytest.raises(DiskAway, match="lacks the 51 files"):
            committer.archive.disk.confirm()
        assert committer.ledger.get("mark") is None
        site.archive.symlink_to(site.folder / "copy")
        with pytest.raises(DiskAway, match="which is not there"):
            committer.archive.disk.confirm()
        shutil.copytree(site.folder / "away", site.folder / "copy")
        committer.archive.disk.confirm()


def test_the_mounts_that_the_configuration_names_must_be_there(site):
    site.configure(mounts=["/", "spool"])
    with pytest.raises(DiskAway, match="spool is not mounted, and the key `mounts` says"):
        disks.require_mounts(site.config)
