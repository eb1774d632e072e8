"""MRMS GRIB2: one field or level in each message, on a latitude/longitude grid.

`message` reads one, with `sections` for its bytes and `grid`, `parameters` and `packing` for what they mean.
`unpacking` lays out the cells that `png`, `simple`, `groups`, `jpeg2000` or `ccsds` take from the data.
"""

from nmqfeed.formats.grib2.message import MRMS_DISCIPLINE, decode

__all__ = ["MARKS", "MRMS_DISCIPLINE", "begins", "decode", "is_padding", "resembles"]

_MAGIC = b"GRIB"
_EDITION_OFFSET = 7

MARKS = {_MAGIC: 0}


def begins(head: bytes) -> bool:
    # Edition 2, then the high bytes of the 64-bit length, which are zero in any real message.
    return head.startswith(_MAGIC) and head.startswith(b"\2\0\0\0", _EDITION_OFFSET)


def resembles(head: bytes) -> bool:
    is_edition_1 = head.startswith(b"\1", _EDITION_OFFSET)
    return _MAGIC.startswith(head[: len(_MAGIC)]) and not is_edition_1


def is_padding(tail: bytes) -> bool:
    return not tail.strip(b"\0\r\n\3")  # NOAAPort ends a product with CR CR LF ETX
