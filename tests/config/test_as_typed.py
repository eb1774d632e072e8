"""Paths, lifetimes and special characters, as people type them."""

import re

import pytest

from nmqfeed.config import ConfigError, load
from nmqfeed.config.values import Program, Section
from nmqfeed.util.times import DAY, parse_time


@pytest.fixture
def loaded(saved, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("EMPTY", "")
    monkeypatch.setenv("TWO", "/a /b")
    monkeypatch.delenv("UNSET", raising=False)
    return lambda text, data_dir="d": load(saved(f"data_dir: {data_dir}\n{text}\n".encode()))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("[$HOME/spool]", "home/spool"),
        ("'${HOME}/spool'", "home/spool"),
        ("${HOME}2/spool", "home2/spool"),
        ("~/spool", "home/spool"),
        ("$$HOME/spool", "$HOME/spool"),
        ("share$/$1", "share$/$1"),
        ("radar data/nmq", "radar data/nmq"),
        ("$HOME/nmq,2011", "home/nmq,2011"),
    ],
)
def test_what_a_path_means(loaded, tmp_path, written, meant):
    assert loaded(f"watch: {written}").watch == [tmp_path / meant]


def test_variables_work_in_every_path(loaded, tmp_path):
    subscribers = "subscribers: {a: {type: ldm, queue: $HOME/q}, b: {type: directory, directory: $HOME/out}}"
    config = loaded(subscribers, data_dir="$HOME/data")
    paths = [config.data_dir, config.subscribers["a"].queue, config.subscribers["b"].directory]
    assert paths == [tmp_path / "home" / name for name in ("data", "q", "out")]


def test_a_program_may_have_variables_or_be_a_bare_name(monkeypatch):
    class Settings(Section):
        program: Program

    monkeypatch.setenv("LDMHOME", "/home/ldm")
    assert Settings(program="$LDMHOME/bin/pqinsert").program == "/home/ldm/bin/pqinsert"
    assert Settings(program="pqinsert").program == "pqinsert"


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("$UNSET/spool", "the variable UNSET is not set"),
        ("${EMPTY}/spool", "the variable EMPTY is empty"),
        ("${UNSET:-/a}/spool", "only $NAME and ${NAME}"),
        ("$(pwd)/spool", "only $NAME and ${NAME}"),
        ("~no-such-user/spool", "there is no user no-such-user"),
        ("/a, /b", "'/a, /b' looks like several paths"),
        ("/a,/b", "several paths"),
        ("/a,", "several paths"),
        ("one,two", "several paths"),
        ("/a /b", "several paths"),
        ("/a;/b", "several paths"),
        ("/a:/b", "several paths"),
        ("~/a ~/b", "several paths"),
        ("$HOME/a $HOME/b", "several paths"),
        ("$TWO", "several paths"),
        ("\n  /a\n  /b", "several paths"),
    ],
)
def test_a_path_that_cannot_be_meant_is_refused(loaded, written, words):
    with pytest.raises(ConfigError, match=f"watch.0: .*{re.escape(words)}"):
        loaded(f"watch: {written}")


@pytest.mark.parametrize("name", ["$HOME/spool", "$UNSET", "a$$b", "Norman, OK", "one,two", "~no-such-user"])
def test_a_folder_that_exists_is_taken_as_written(loaded, tmp_path, name):
    (tmp_path / name).mkdir(parents=True)
    assert loaded(f"watch: '{name}'").watch == [tmp_path / name]


@pytest.mark.parametrize("name", ["$UNSET", "Norman, OK"])
def test_so_is_a_new_folder_below_it(loaded, tmp_path, name):
    (tmp_path / name).mkdir()
    assert loaded(f"watch: '{name}/new'").watch == [tmp_path / name / "new"]


def test_an_archive_in_a_folder_named_like_a_variable_stays_and_hides_no_spool(loaded, tmp_path):
    (tmp_path / "$HOME/data").mkdir(parents=True)
    config = loaded("watch: $HOME/spool", data_dir="$HOME/data")
    assert (config.data_dir, config.watch) == (tmp_path / "$HOME/data", [tmp_path / "home/spool"])


@pytest.mark.parametrize(
    ("text", "example"),
    [
        ("listen: [::1]:9388", '"[::1]:9388"'),
        ("listen: [fe80::1]:9388  # local", '"[::1]:9388"'),
        ("watch: [${HOME}/x]", '"${HOME}/spool"'),
        ("spool:\n  ignore: *.tmp", '"*.tmp"'),
        ("spool:\n  ignore:\n    - *tmp", '"*.tmp"'),
        ("spool: {ignore: ['.*', *.tmp]}", '"*.tmp"'),
        ("spool:\n  ignore: [0-9]*", '"[0-9]*"'),
        ("subscribers:\n  a:\n    path: {tile}/{name}", '"{time}"'),
        ("subscribers:\n  a:\n    path: %Y", '"%Y"'),
        ("subscribers:\n  a:\n    product_id: nmq: x", '"a: b"'),
        ("subscribers: {a: {type: directory, directory: o, path: {name}}}", '"{time}"'),
        ("subscribers: {a: {type: command, command: [run, {time}]}}", '"{time}"'),
        ("subscribers: {a: {type: command, command: [run, {time:%Y%m%d}]}}", '"{time}"'),
        ("subscribers: {a: {type: command, command: [run, --at={time}]}}", '"{time}"'),
        ("subscribers: {a: {type: webhook, url: http://host/?key=1}}", '"http://host/?key=value"'),
    ],
)
def test_a_value_that_needs_quotes_is_told_so(loaded, text, example):
    with pytest.raises(ConfigError, match=f"needs quotes, like {re.escape(example)}"):
        loaded(text)


@pytest.mark.parametrize(
    "text", ["watch: [a, b", "watch: ['*.tmp', b}  # ${HOME}", "spool:\n  poll: on\n   settle: 1s"]
)
def test_other_faults_are_not_blamed_on_quotes(loaded, text):
    with pytest.raises(ConfigError, match="line") as refusal:
        loaded(text)
    assert "needs quotes" not in str(refusal.value)


@pytest.mark.parametrize("rest", ["url: http://host/?key=hunter2", "url: 'http://host', headers: {Key: hunter2é}"])
def test_a_refusal_repeats_no_secret(loaded, rest):
    with pytest.raises(ConfigError) as refusal:
        loaded(f"subscribers: {{a: {{type: webhook, {rest}}}}}")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("text", ["keep: 6M", "keep: 6 M", "keep: 1Y6M", "quarantine: 6M", "products: {cref: 6M}"])
def test_a_lifetime_in_capital_m_is_ambiguous(loaded, text):
    with pytest.raises(ConfigError, match=r"retention\..*6 months.* or .*6 minutes"):
        loaded(f"retention: {{{text}}}")


def test_other_durations_keep_their_meaning(loaded):
    lifetimes = {"6m": 360, "6MIN": 360, "1H30M": 5400, "6MO": 183 * DAY, "6 Months": 183 * DAY}
    assert {text: loaded(f"retention: {{keep: {text}}}").retention.keep for text in lifetimes} == lifetimes
    assert loaded("feeds: {nmq: {deadline: 10M}}").feeds["nmq"].deadline == 600
    assert parse_time("30M", now=10_000) == 10_000 - 1800
