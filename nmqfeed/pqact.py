"""The record that `pqact -metadata` puts before a product.

The hook reads it, so this module imports as little as the hook does.
"""

import struct

FIXED_PART = struct.Struct("=I16sIQiIII")  # what pqact -metadata puts before a product, up to the product ID
METADATA_BYTES = 1024  # more than the longest such record


class Metadata:
    def __init__(self, length: int, size: int, created: float, product_id: str, origin: str) -> None:
        self.length, self.size, self.created = length, size, created
        self.product_id, self.origin = product_id, origin
        self.is_begin = product_id == "_BEGIN_" and size == 0


def record_length(head: bytes) -> int | None:
    """The length of the -metadata record that `head` starts, if its first fields are those of one."""
    if len(head) < FIXED_PART.size:
        return None
    length, _, _, _, microseconds, _, _, id_length = FIXED_PART.unpack_from(head)
    fits = id_length <= 255 and 0 <= length - FIXED_PART.size - id_length - 4 <= 256 and 0 <= microseconds <= 10**6
    return length if fits else None


def parse_metadata(head: bytes) -> Metadata | None:
    length = record_length(head)
    if length is None or len(head) < length:
        return None
    _, _, size, seconds, microseconds, _, _, id_length = FIXED_PART.unpack_from(head)
    origin = FIXED_PART.size + id_length + 4
    if struct.unpack_from("=I", head, origin - 4)[0] != length - origin:
        return None
    product_id, host = (
        raw.decode(errors="replace") for raw in (head[FIXED_PART.size : origin - 4], head[origin:length])
    )
    return Metadata(length, size, seconds + microseconds / 1e6, product_id, host)
