import socket

import pytest

from nmqfeed.check import pqact, trial
from nmqfeed.store.ledger import files


def errors(site, status=1):
    return [
        f"{c['subject']}: {c['message']}" for c in site.json("check", status=status)["checks"] if c["level"] == "error"
    ]


def test_a_sound_site_passes_and_is_left_untouched(site):
    assert errors(site, 0) == [] and not site.data.exists()
    assert "inotify" in site.run("check").stdout
    assert sorted(path.name for path in site.folder.iterdir()) == ["nmqfeed.yaml", "spool"]


def test_the_trial_finds_a_commit_that_fails(site, monkeypatch):
    monkeypatch.setattr(files, "record_arrival", lambda ledger, *_: ledger.execute("SQL of a later SQLite"))
    (result,) = trial.check(site.config)
    assert result.level == "error" and "syntax error" in result.message
    assert sorted(path.name for path in site.folder.iterdir()) == ["nmqfeed.yaml", "spool"]


def test_each_fault_is_named(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        site.configure(data_dir="spool/data", listen=taken.getsockname()[1])
        site.configure(subscribers={"a": {"type": "command", "command": ["no-such-program"]}})
        site.drop("data/quarantine", b"")
        found = errors(site)
    for words, error in zip(
        ["is not a folder", "inside the watched folder", "already in use", "no-such-program"], found, strict=True
    ):
        assert words in error


@pytest.mark.parametrize(
    ("entry", "level", "words"),
    [
        ("EXP\t(tile.*gz)\tFILE\t-close -strip\t\\1", "error", "-strip"),
        ("ANY\t(.*)\n\tFILE\t-removewmo -close\t\\1", "error", "-removewmo"),
        ("EXP\t(tile.*gz)\tFILE\t\\1", "warning", "without -close"),
        ("EXP\t(tile.*gz)\tSTDIOFILE\t-close\t\\1", "warning", "STDIOFILE"),
        ("EXP (tile.*gz) FILE -close \\1", "error", "tabs"),
        ("EXP\ttile[[:digit:]].*/([^/]*gz)\tFILE\t-close -overwrite\tnmq/\\1", "error", "overwrite each other"),
        ("EXP\t.*tile\tNOOP", "warning", "leading .*"),
        ("EXP\ttile\tPIPE\t-nodata -metadata nmqfeed-hook --inbox INBOX pipe", "error", "-nodata"),
        ("EXP\ttile\tPIPE\t-close nmqfeed-hook --inbox INBOX pipe", "warning", "without -metadata"),
        ("EXP\ttile\tPIPE\t-metadata nmqfeed-hook --inbox /elsewhere pipe", "error", "--inbox"),
        ("EXP\t(tile.*)\tEXEC\t-wait nmqfeed-hook --inbox INBOX file \\1", "warning", "-wait"),
    ],
)
def test_pqact_options_that_damage_the_feed(site, saved, entry, level, words):
    text = "# a comment\nIDS|DDPLUS\t^S[AP]\tFILE\t-strip\tsurface\n" + entry.replace("INBOX", str(site.inbox)) + "\n"
    fault, _ = pqact.check(saved(text.encode()), site.config)
    assert (fault.level, fault.subject[-2:]) == (level, ":3") and words in fault.message
