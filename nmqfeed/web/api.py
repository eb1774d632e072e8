"""The JSON API's answers. They are worked out in a process of their own, so that no question slows ingest."""

import itertools
import json
import math
import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlencode

from nmqfeed import __version__
from nmqfeed.catalog import Catalog, ProductType
from nmqfeed.catalog.feed import Feed
from nmqfeed.config import Config
from nmqfeed.config.values import not_among
from nmqfeed.queries import arrivals
from nmqfeed.queries.availability import availability_report
from nmqfeed.queries.choices import checked_period, checked_selection, choose_feeds
from nmqfeed.queries.cycles import cycle_statuses, cycles_in_range
from nmqfeed.queries.errors import BadQuestion
from nmqfeed.queries.feeds import newest_valid_time
from nmqfeed.queries.files import describe_file
from nmqfeed.queries.tile import tile_detail
from nmqfeed.store import quarantine
from nmqfeed.store.ledger import files
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import DAY, iso, iso_or_none, parse_time

MAX_RANGE = 93 * DAY
_QUICK_CYCLES = 30  # the page asks for 13


def parsed(parse: Callable[[str], float], given: Mapping[str, str], key: str) -> float | None:
    try:
        return parse(given[key]) if given.get(key) else None
    except ValueError as error:
        raise BadQuestion(f"{key}: {error}") from None


class Question:
    """A request's parameters, checked as they are read."""

    def __init__(self, given: Mapping[str, str], config: Config, now: float, allowed: str) -> None:
        self.given, self.config, self.now = {key: value for key, value in given.items() if value}, config, now
        for key in self.given:
            if key not in allowed.split():
                raise BadQuestion(not_among(key, "parameter", allowed.split() or ["none"]))

    def time(self, key: str) -> float | None:
        return parsed(lambda text: parse_time(text, self.now, end=key == "to"), self.given, key)

    def number(self, key: str, default: int, least: int, most: int) -> int:
        text = self.given.get(key, str(default))
        if not re.fullmatch(r"\d{1,9}", text) or not least <= int(text) <= most:
            raise BadQuestion(f"{key}: {text!r} is not a whole number from {least} to {most}")
        return int(text)

    def words(self, key: str) -> list[str]:
        return [word.strip() for word in self.given.get(key, "").split(",") if word.strip()]

    @property
    def as_of(self) -> float:
        return self.now if (time := self.time("as_of")) is None else time

    @property
    def feeds(self) -> list[Feed]:
        return choose_feeds(self.config.feeds, self.words("feed"))

    def series(self, ledger: Ledger) -> list[int]:
        words = (self.words(key) for key in ("grid", "tile", "product", "format"))
        return checked_selection(ledger, self.config.catalog, *words).series(ledger)

    def period(self) -> tuple[float, float]:
        start, end = checked_period(self.time("from"), self.time("to"), self.as_of)
        if end - start > MAX_RANGE:
            raise BadQuestion(f"from {iso(start)} to {iso(end)} is longer than the limit of {MAX_RANGE // DAY} days")
        return start, end

    def next_page(self, path: str, **changes: str) -> dict[str, str]:
        return {"next": f"/api/v1/{path}?{urlencode(self.given | changes)}"}


def _cycles(ledger: Ledger, question: Question) -> dict[str, Any]:
    feeds, limit, now = question.feeds, question.number("limit", 1000, 1, 1000), question.as_of
    if not {"from", "to"} & question.given.keys():
        cycles, end = cycle_statuses(ledger, feeds, start=None, end=None, now=now), now
    else:
        start, end = question.period()
        cycles = cycles_in_range(ledger, feeds, start, end, now)
    page: list[dict[str, Any]] = []
    for time, at_once in itertools.groupby(cycles, lambda cycle: cycle.time):
        if len(page) >= limit:
            return {"cycles": page} | question.next_page("cycles", **{"from": iso(time), "to": iso(end)})
        page += (cycle.to_json() for cycle in at_once)
    return {"cycles": page}


def _files(ledger: Ledger, question: Question) -> dict[str, Any]:
    start, end = question.time("from") or 0, question.time("to")
    start, end = checked_period(start, math.inf if end is None else end, question.now)
    if not (cursor := re.fullmatch(r"(-?\d{1,12})\.(\d{1,15})", question.given.get("cursor", "-1.0"))):
        raise BadQuestion("cursor: take it from `next` in the page before")
    limit, earlier = question.number("limit", 1000, 1, 10_000), bool(question.number("revisions", 0, 0, 1))
    keys = question.series(ledger)
    found = files.in_time_order(ledger, keys, start, end, after=(int(cursor[1]), int(cursor[2])), earlier=earlier)
    page = list(itertools.islice(found, limit + 1))
    more = question.next_page("files", cursor=f"{page[-2].valid_time}.{page[-2].id}") if len(page) > limit else {}
    return {"files": [describe_file(version) for version in page[:limit]]} | more


def _tile(ledger: Ledger, question: Question) -> dict[str, Any]:
    if (time := question.time("time")) is None or "tile" not in question.given:
        raise BadQuestion("give both `tile` and `time`")
    return tile_detail(ledger, question.feeds, question.given["tile"], time, question.as_of)


def _report(ledger: Ledger, question: Question) -> dict[str, Any]:
    start, end = question.period()
    rows = (row for feed in question.feeds for row in availability_report(ledger, feed, start, end, question.as_of))
    return {"from": iso(start), "to": iso(end), "rows": [row.to_json() for row in rows]}


def _quarantine(ledger: Ledger, question: Question) -> dict[str, Any]:
    entries = quarantine.entries(ledger, newest=question.number("limit", 100, 1, 1000))
    return {"total": quarantine.totals(ledger)[0], "entries": [entry.to_json() for entry in entries]}


def _feed(ledger: Ledger, feed: Feed, catalog: Catalog, now: float) -> dict[str, Any]:
    held = (series for series in files.all_series(ledger).values() if series.grid == feed.grid.name)
    extra = {
        name: catalog.product(name, feed.grid.name) or ProductType(name) for series in held for name in series.fields
    }
    return {
        "name": feed.name,
        "grid": feed.grid.name,
        "stitched": feed.grid.stitched,
        "tiles": feed.tiles,
        "levels": feed.grid.levels,
        "cadence": min(feed.cadences.values()),
        "deadline": feed.deadline,
        "products": [
            {"name": name, "title": kind.title or name, "volume": kind.volume, "cadence": feed.cadences.get(name)}
            for name, kind in ({**feed.products} | extra).items()
        ],
        "newest_valid_time": iso_or_none(newest_valid_time(ledger, feed, now)),
        "last_arrival": iso_or_none(arrivals.last_arrival(ledger, feed, now)),
    }


def _feeds(ledger: Ledger, question: Question) -> dict[str, Any]:
    feeds = [_feed(ledger, feed, question.config.catalog, question.now) for feed in question.feeds]
    return {
        "version": __version__,
        "now": iso(question.now),
        "first_run": iso_or_none(ledger.get("first_run")),
        "feeds": feeds,
    }


ROUTES: dict[str, tuple[Callable[[Ledger, Question], dict[str, Any]], str]] = {
    "cycles": (_cycles, "from to as_of feed limit"),
    "files": (_files, "from to grid tile product format revisions limit cursor"),
    "tile": (_tile, "tile time as_of feed"),
    "report": (_report, "from to as_of feed"),
    "quarantine": (_quarantine, "limit"),
    "feeds": (_feeds, ""),
}


def is_quick(route: str, given: Mapping[str, str], config: Config, now: float) -> bool:
    """Whether the work is small however large the archive is. That holds for all that the page asks."""
    if route != "cycles":
        return route in ("feeds", "quarantine", "tile")
    question = Question(given, config, now, ROUTES[route][1])
    if not {"from", "to"} & question.given.keys():
        return True
    start, end = question.period()
    cycles = sum((end - start) / min(feed.cadences.values()) for feed in question.feeds)
    return cycles <= _QUICK_CYCLES


def answer(route: str, given: Mapping[str, str], config: Config, now: float) -> bytes:
    function, allowed = ROUTES[route]
    with Ledger(config.data_dir, create=False) as ledger:
        return json.dumps(function(ledger, Question(given, config, now, allowed))).encode()
