"""What carriers put around a product: NOAAPort's WMO wrapper and the record of pqact's -metadata."""

import re
from typing import NamedTuple

from nmqfeed.formats.model import text
from nmqfeed.pqact import METADATA_BYTES, Metadata, parse_metadata

HEAD_BYTES = METADATA_BYTES
NOAAPORT_START = b"\x01\r\r\n"
NOAAPORT_END = b"\r\r\n\x03"
_WMO = re.compile(rb"(?:\x01\r\r\n\d{3,5} ?\r\r\n)?([A-Z]{4}\d\d [A-Z]{4} \d{6}(?: [A-Z]{3})?)\r\r\n")


class Frame(NamedTuple):
    length: int = 0  # of what stands before the product
    product_id: str | None = None
    metadata: Metadata | None = None


def wmo_frame(head: bytes) -> Frame:
    found = _WMO.match(head)
    return Frame(found.end(), text(found[1])) if found else Frame()


def frame(head: bytes) -> Frame:
    if metadata := parse_metadata(head):
        return Frame(metadata.length + wmo_frame(head[metadata.length :]).length, metadata.product_id, metadata)
    return wmo_frame(head)
