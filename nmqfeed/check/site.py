"""The machine against the configuration. It is left as it was found."""

from collections.abc import Iterator

from nmqfeed.check import Result, data_dir, port, retention, sandbox, subscribers, watched
from nmqfeed.config import Config
from nmqfeed.store.errors import STORE_FAULTS, describe
from nmqfeed.util.units import counted, duration_text


def check(config: Config) -> Iterator[Result]:
    for name, feed in config.feeds.items():
        size = f"{counted(len(feed.products), 'product')} on {counted(len(feed.tiles), 'tile')} of {feed.grid.name}"
        yield Result("ok", f"feeds.{name}", f"{size}, every {duration_text(feed.cadence)}")
    parts = {
        "data_dir": data_dir.check,
        "retention": retention.check,
        "watched": watched.check,
        "port": port.check,
        "subscribers": subscribers.check,
        "systemd": sandbox.check,
    }
    for subject, part in parts.items():
        try:
            yield from part(config)
        except STORE_FAULTS as error:
            yield Result("error", subject, describe(error))
