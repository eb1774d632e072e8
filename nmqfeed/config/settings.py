"""The configuration file's top level."""

import os
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationInfo, field_validator, model_validator

from nmqfeed.catalog import Catalog, fold, tile_name
from nmqfeed.catalog.feed import Feed
from nmqfeed.catalog.products import GROUPS
from nmqfeed.config.feeds import FeedSettings, GridSettings, find_product
from nmqfeed.config.subscribers import SUBSCRIBER_TYPES, Subscriber
from nmqfeed.config.values import (
    Address,
    Duration,
    End,
    Interval,
    Lifetime,
    Location,
    Lower,
    Name,
    Section,
    Several,
    Size,
    Start,
    not_among,
    parse_address,
)
from nmqfeed.layout import Layout
from nmqfeed.util.times import DAY
from nmqfeed.util.units import MAX_SIZE


class Spool(Section):
    poll: bool = False
    rescan: Interval | None = None
    settle: Duration = 10
    ignore: Several[str] = Field(default=[".*"])
    remove: bool = False

    @property
    def interval(self) -> float:
        return self.rescan or (5 if self.poll else 60)


class Period(Section):
    start: Start = Field(alias="from")
    end: End = Field(alias="to")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end < self.start:
            raise ValueError("`to` is before `from`")
        return self


class Retention(Section):
    keep: Lifetime = 183 * DAY
    products: dict[str, Lifetime] = Field(default_factory=dict)
    max_size: Size | None = Field(default=None, gt=0)
    min_free: Size | None = None
    pinned: Several[Period] = Field(default_factory=list)
    quarantine: Lifetime = 30 * DAY
    quarantine_max_size: Size = 10**10
    interval: Interval = 300


class Log(Section):
    level: Annotated[Literal["debug", "info", "warning", "error"], Lower] = "info"
    format: Annotated[Literal["text", "json"], Lower] = "text"


def _subscriber(given: Any, info: ValidationInfo) -> Subscriber:
    kind = {fold(str(key)): value for key, value in given.items()}.get("type") if isinstance(given, dict) else None
    if fold(str(kind)) not in SUBSCRIBER_TYPES:
        raise ValueError(not_among(kind, "`type`", SUBSCRIBER_TYPES))
    return SUBSCRIBER_TYPES[fold(str(kind))].model_validate(given, context=info.context)


class Config(Section):
    data_dir: Location
    mounts: Several[Location] | None = None
    watch: Several[Location] = Field(default_factory=list)
    listen: Annotated[Address, PlainValidator(parse_address)] = Address("127.0.0.1", 9388)
    feed_settings: dict[Name, FeedSettings] = Field(
        alias="feeds", default_factory=lambda: {"nmq": FeedSettings.model_construct()}
    )
    grids: dict[Name, GridSettings] = Field(default_factory=dict)
    aliases: dict[str, Name] = Field(default_factory=dict)
    spool: Spool = Field(default_factory=Spool.model_construct)
    workers: int = Field(default_factory=lambda: min(os.cpu_count() or 1, 4), ge=1, le=256)
    decode_timeout: Interval = 120
    max_file_size: Size = Field(MAX_SIZE, gt=0)
    retention: Retention = Field(default_factory=Retention.model_construct)
    subscribers: dict[Name, Annotated[Subscriber, PlainValidator(_subscriber)]] = Field(default_factory=dict)
    log: Log = Field(default_factory=Log.model_construct)

    @property
    def layout(self) -> Layout:
        return Layout(self.data_dir)

    @cached_property
    def catalog(self) -> Catalog:
        return Catalog(tuple(grid.resolve(name) for name, grid in self.grids.items()), self.aliases)

    @cached_property
    def feeds(self) -> dict[str, Feed]:
        return {name: feed.resolve(name, self.catalog) for name, feed in self.feed_settings.items()}

    @field_validator("grids")
    @classmethod
    def _new_grids(cls, grids: dict[str, GridSettings]) -> dict[str, GridSettings]:
        taken = (*Catalog().grids, "unknown")
        if clash := [name for name in grids if fold(name) in taken]:
            raise ValueError(f"{clash[0]!r} is taken: use any name but {', '.join(taken)}")
        return grids

    @model_validator(mode="after")
    def _names_resolve(self) -> Self:
        catalog, feeds = self.catalog, self.feeds
        for grid in catalog.site_grids:
            for name, tile in grid.tiles.items():
                if (found := catalog.locate(tile.geometries[0], 0.001)) and (found[0], found[1]) != (grid, name):
                    raise ValueError(f"grids.{grid.name}.tiles.{name}: this is tile {found[1]} of {found[0].name}")
        for folder in self.watch:
            if any(folder.is_relative_to(own) for own in self.layout.folders):
                raise ValueError(
                    f"watch: {folder} is one of nmqfeed's own folders; name the folder that pqact writes to"
                )
        products = [("retention.products", name) for name in self.retention.products]
        tiles = list({tile: None for grid in catalog.grids.values() for tile in grid.tiles})
        for name, subscriber in self.subscribers.items():
            products += ((f"subscribers.{name}.products", product) for product in subscriber.products or ())
            for key, allowed in (("tiles", tiles), ("feeds", list(feeds)), ("grids", [*catalog.grids, "unknown"])):
                for word in getattr(subscriber, key) or ():
                    if not tile_name(word, allowed):
                        raise ValueError(f"subscribers.{name}.{key}: {not_among(word, key[:-1], allowed)}")
        for key, product in products:
            if not fold(product).startswith(GROUPS):
                find_product(catalog, product, None, key)
        return self
