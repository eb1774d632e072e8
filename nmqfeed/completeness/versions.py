"""What the versions that a tile holds say about its products: which came first, which are revisions, which count."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from nmqfeed.catalog.feed import Feed
from nmqfeed.catalog.products import products_without_radar
from nmqfeed.store.records import Series, Version, succession


def by_file(versions: Iterable[Version]) -> list[list[Version]]:
    """The versions of each file, in the order given. The same product in another format is another file."""
    grouped: defaultdict[tuple[Series, int], list[Version]] = defaultdict(list)
    for version in versions:
        grouped[version.series, version.valid_time].append(version)
    return list(grouped.values())


def current_versions(versions: Iterable[Version]) -> list[Version]:
    """Of each file, the version that none of these supersedes."""
    return [succession(own)[-1] if len(own) > 1 else own[0] for own in by_file(versions)]


def revisions(versions: Iterable[Version]) -> list[Version]:
    """All but the first version of each file. `versions` are in the order of arrival."""
    seen_files = set()
    later = []
    for version in versions:
        file = (version.series, version.valid_time)
        if file in seen_files:
            later.append(version)
        seen_files.add(file)
    return later


def lacking_levels(versions: Iterable[Version], levels: Sequence[int]) -> list[int]:
    """The levels that have yet to come. A file without a level holds the whole product."""
    held = {version.series.level for version in versions}
    if None in held:
        return []
    return [level for level in levels if level not in held]


def first_live(versions: Iterable[Version], levels: Collection[int], now: float) -> list[Version]:
    """The live arrivals that first brought the product, or each of its levels."""
    live = [version for version in versions if version.live is not None and version.live <= now]
    if len(live) <= 1:
        return live
    live.sort(key=lambda version: (version.live, version.order))
    first: dict[int | None, Version] = {}
    awaited = set(levels)
    for version in live:
        level = version.series.level
        first.setdefault(level, version)
        if level is None:
            break
        awaited.discard(level)
        if not awaited:
            break
    return list(first.values())


def coverage(feed: Feed, current: Iterable[Version]) -> float | None:
    """The most that any product sees. Reflectivity goes first: rain estimates are filled in from gauges and models."""
    reflectivities = {name for name, kind in feed.products.items() if kind.units == "dBZ"}
    of_reflectivity, of_others = [], []
    for version in current:
        # The ledger can hold a figure for a product that cannot tell, stored by an earlier release.
        if version.covered is None or version.series.product in products_without_radar():
            continue
        if reflectivities.isdisjoint(version.series.fields):
            of_others.append(version.covered)
        else:
            of_reflectivity.append(version.covered)
    return max(of_reflectivity or of_others, default=None)
