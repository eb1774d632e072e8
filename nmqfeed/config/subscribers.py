"""The section `subscribers`."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import PurePosixPath
from string import Formatter
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator

from nmqfeed.catalog.products import Target
from nmqfeed.config.feed_types import check_feed_type
from nmqfeed.config.values import Format, Interval, Location, Lower, Section, Several, not_among

EventName = Literal["file_archived", "file_revised", "tile_complete", "cycle_complete", "cycle_final"]
TEMPLATE_FIELDS = (
    "time",
    "event",
    "feed",
    "state",
    "grid",
    "tile",
    "product",
    "format",
    "level",
    "name",
    "path",
    "archive_path",
)


def fill(template: str, values: Mapping[str, Any], time: datetime) -> str:
    """A field that an event lacks is empty. `{time}` is ISO 8601 unless it has a strftime format."""
    return "".join(
        literal + _field(name, spec or "", values, time) for literal, name, spec, _ in Formatter().parse(template)
    )


def _field(name: str | None, spec: str, values: Mapping[str, Any], time: datetime) -> str:
    if name is None:
        return ""
    if name not in TEMPLATE_FIELDS:
        raise ValueError(not_among(name, "template field", TEMPLATE_FIELDS) + "; write {{ and }} for braces")
    if name == "time":
        return format(time, spec or "%Y-%m-%dT%H:%M:%SZ")
    return format("" if values.get(name) is None else str(values[name]), spec)


def _template(text: str) -> str:
    fill(text, {}, datetime.fromtimestamp(0, UTC))
    return text


Template = Annotated[str, AfterValidator(_template)]


class Subscriber(Section):
    type: str
    events: Several[Annotated[EventName, Lower]] = Field(["file_archived", "file_revised"], min_length=1)
    feeds: Several[str] | None = None
    grids: Several[str] | None = None
    tiles: Several[str] | None = None
    products: Several[str] | None = None
    formats: Several[Format] | None = None
    timeout: Interval = 60


class LdmSubscriber(Subscriber):
    queue: Location
    feed_type: Annotated[str, AfterValidator(check_feed_type)] = "EXP"
    product_id: Template = "nmqfeed/{archive_path}"
    pqinsert: str = "pqinsert"


class DirectorySubscriber(Subscriber):
    directory: Location
    path: Template = "{archive_path}"
    convert: Annotated[Target, Lower] | None = None

    @field_validator("path")
    @classmethod
    def _stays_inside(cls, path: str) -> str:
        if not path or path.startswith("/") or path.endswith("/") or ".." in PurePosixPath(path).parts:
            raise ValueError("must name a file below `directory`: no leading or final / and no ..")
        return path


class CommandSubscriber(Subscriber):
    command: list[Template] = Field(min_length=1)


class WebhookSubscriber(Subscriber):
    url: str
    headers: dict[Annotated[str, Field(pattern=r"^[\w-]+$")], Annotated[str, Field(pattern=r"^[ -~]*$")]] = Field(
        default_factory=dict
    )

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        if urlsplit(url).scheme not in ("http", "https") or not urlsplit(url).hostname:
            raise ValueError("must be an http:// or https:// URL")
        return url


SUBSCRIBER_TYPES: dict[str, type[Subscriber]] = {
    "ldm": LdmSubscriber,
    "directory": DirectorySubscriber,
    "command": CommandSubscriber,
    "webhook": WebhookSubscriber,
}
