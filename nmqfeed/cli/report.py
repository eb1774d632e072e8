"""`nmqfeed report`: gaps, availability and latency."""

import csv
import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any

import click

from nmqfeed.catalog import tile_name
from nmqfeed.cli import options
from nmqfeed.cli.output import say, table
from nmqfeed.queries.availability import availability_report
from nmqfeed.queries.choices import checked_period, choose_feeds
from nmqfeed.store.ledger.connection import Ledger
from nmqfeed.util.times import iso
from nmqfeed.util.units import counted, duration_text


@click.command()
@options.config
@options.period(required=True)
@options.as_of
@options.feeds
@click.option("--tile", "tiles", multiple=True, metavar="TILE", help="Only this tile; may be repeated.")
@options.products
@options.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Write CSV.")
def report(
    config_path: Path,
    start: float,
    end: float | None,
    as_of: float | None,
    feed_names: tuple[str, ...],
    tiles: tuple[str, ...],
    products: tuple[str, ...],
    as_json: bool,
    as_csv: bool,
) -> None:
    """Report gaps, availability and latency. There is a row for each tile and product."""
    if as_json and as_csv:
        raise click.UsageError("choose --json or --csv")
    config, now = options.load_config(config_path), time.time() if as_of is None else as_of
    start, end = checked_period(start, end, now)
    names = {
        kind.name
        for feed in config.feeds.values()
        for word in products
        if (kind := config.catalog.product(word, feed.grid.name))
    }
    with Ledger(config.data_dir) as ledger:
        found = (
            row
            for feed in choose_feeds(config.feeds, feed_names)
            for row in availability_report(ledger, feed, start, end, now)
        )
        rows = [
            row.to_json()
            for row in found
            if (not tiles or any(tile_name(word, [row.tile]) for word in tiles))
            and (not products or row.product in names)
        ]
    if not rows:
        raise click.UsageError("no feed expects such a tile and product")
    if as_json:
        click.echo(json.dumps({"from": iso(start), "to": iso(end), "rows": rows}))
    elif as_csv:  # every text in it is a name from the configuration, which cannot begin a formula
        writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(
            row | {"outages": " ".join(f"{gap['from']}/{gap['to']}" for gap in row["outages"])} for row in rows
        )
    else:
        _print_report(rows)


def _print_report(rows: list[dict[str, Any]]) -> None:
    numbers = ["cycles", "complete", "on time", "delayed", "late", "backfilled", "p50", "p90", "p99", "outages"]

    def cells(row: dict[str, Any]) -> list[str]:
        # Rounded down, so that 100.00% means no gap at all.
        shares = [
            "-" if (x := row[f"{key}_percent"]) is None else f"{x * 100 // 1 / 100:.2f}%"
            for key in ("complete", "on_time")
        ]
        latencies = ["-" if (x := row[f"latency_p{p}"]) is None else duration_text(x) for p in (50, 90, 99)]
        counts = [str(row[key]) for key in ("delayed", "late", "backfilled")]
        return [
            row["feed"],
            row["tile"],
            row["product"],
            str(row["cycles"]),
            *shares,
            *counts,
            *latencies,
            str(len(row["outages"])),
        ]

    table(["feed", "tile", "product", *numbers], map(cells, rows), right=numbers)
    for (feed, tile), group in itertools.groupby(rows, lambda row: (row["feed"], row["tile"])):
        own, gaps = list(group), dict[tuple[str, str, int], list[str]]()
        for row in own:
            for gap in row["outages"]:
                gaps.setdefault((gap["from"], gap["to"], gap["cycles"]), []).append(row["product"])
        for (first, last, count), lacking in sorted(gaps.items()):
            what = "every product" if len(lacking) == len(own) > 1 else ", ".join(lacking)
            say(f"outage: {feed} tile {tile}, {first} to {last} ({counted(count, 'cycle')}): {what}")
