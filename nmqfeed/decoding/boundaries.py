"""Find where the next product starts, when the one before cannot be trusted to say."""

import os

from nmqfeed.decoding import framing
from nmqfeed.decoding.inflate import GZIP_MAGIC, Gzip
from nmqfeed.formats.model import BadFile
from nmqfeed.formats.registry import FORMATS
from nmqfeed.formats.stream import HEAD_BYTES

_MARKS = {GZIP_MAGIC: 0, framing.NOAAPORT_START: 0} | {mark: at for f in FORMATS for mark, at in f.MARKS.items()}
_REACH = max(at + len(mark) for mark, at in _MARKS.items())
_MAX_FALSE_STARTS = 100_000  # a file made of marks must not cost minutes


def begins_product(head: bytes) -> bool:
    head = head[framing.wmo_frame(head).length :]
    return any(format.begins(head) for format in FORMATS)


def next_start(descriptor: int, offset: int, stop: int, *, in_gzip: bool) -> int:
    """The first place from `offset` on where a product surely starts, or `stop`."""
    window, false_starts = 1 << 12, 0
    while offset < stop and false_starts < _MAX_FALSE_STARTS:
        data = os.pread(descriptor, min(window + _REACH, stop - offset), offset)
        first = window
        for mark, at in _MARKS.items():
            found = data.find(mark, at)
            while 0 <= found < first + at and false_starts < _MAX_FALSE_STARTS:
                if _starts_product(descriptor, offset + found - at, stop, in_gzip):
                    first = found - at
                else:
                    false_starts += 1
                    found = data.find(mark, found + 1)
        if first < window:
            return offset + first
        offset, window = offset + window, min(2 * window, 1 << 20)
    return stop


def _starts_product(descriptor: int, offset: int, stop: int, in_gzip: bool) -> bool:
    head = os.pread(descriptor, min(HEAD_BYTES, stop - offset), offset)
    lead = framing.wmo_frame(head).length
    if head[lead:].startswith(GZIP_MAGIC):
        try:
            return begins_product(Gzip(descriptor, offset + lead, stop, 0, begins_product).peek(HEAD_BYTES))
        except BadFile:
            return False
    if in_gzip and offset >= 4:
        # Deflate can store bytes as they are, behind a length and its complement. That is not a new product.
        before = os.pread(descriptor, 4, offset - 4)
        if int.from_bytes(before[:2]) ^ int.from_bytes(before[2:]) == 0xFFFF:
            return False
    return begins_product(head)
