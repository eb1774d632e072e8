"""A product's bytes, read once and in order from part of a file, gzipped or not."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import cast

from xxhash import xxh3_128
from zlib_ng import zlib_ng  # on mosaics, with their long runs, twice as fast as ISA-L

from nmqfeed.formats.model import BLOCK_BYTES, BadFile, Reason
from nmqfeed.util.units import size_text

HEAD_BYTES = 128  # enough to tell any format, and less than the smallest product
_MAX_PADDING = 1 << 24

IsPadding = Callable[[bytes], bool]
ZlibError = cast(type[Exception], zlib_ng.error)


class Stream(ABC):
    """Decoders call `read`; the digest covers exactly what they read."""

    def __init__(self, descriptor: int, start: int, stop: int, limit: int) -> None:
        self._descriptor, self._offset, self._stop, self.limit = descriptor, start, stop, limit
        self.unread = b""  # looked at, but not yet read
        self._hash = xxh3_128()
        self._promised: int | None = None
        self.position = 0
        self.end = stop  # of the product in the file, once `finish` has passed

    @abstractmethod
    def _pull(self, size: int) -> bytes:
        """About `size` more bytes; none at the end."""

    @abstractmethod
    def finish(self, is_padding: IsPadding) -> bool:
        """Check the product's end, and say whether only padding follows it."""

    def _raw(self, size: int) -> bytes:
        data = os.pread(self._descriptor, min(size, self._stop - self._offset), self._offset)
        self._offset += len(data)
        return data

    def peek(self, size: int) -> bytes:
        while len(self.unread) < size and (more := self._pull(max(size - len(self.unread), HEAD_BYTES))):
            self.unread += more
        return self.unread[:size]

    def take(self, size: int) -> bytes:
        """Up to `size` bytes that are no part of the product."""
        data = self.peek(size)
        self.unread = self.unread[size:]
        return data

    def read(self, size: int) -> bytes:
        data = self.take(size)
        self.position += len(data)
        if len(data) < size:
            if self._promised is None:
                raise BadFile(Reason.TRUNCATED, f"it ends after {self.position:,} bytes, inside the header")
            raise BadFile(
                Reason.TRUNCATED, f"the header promises {self._promised:,} bytes and only {self.position:,} are there"
            )
        self._hash.update(data)
        return data

    def read_until(self, position: int) -> Iterator[bytes]:
        while self.position < position:
            yield self.read(min(BLOCK_BYTES, position - self.position))

    def skip_to(self, position: int) -> None:
        for _ in self.read_until(position):
            pass

    def promise(self, length: int) -> None:
        """Note the product's length according to its header."""
        self.allow(length)
        self._promised = length

    def allow(self, size: int) -> None:
        if size > self.limit:
            raise BadFile(
                Reason.TOO_LARGE, f"the header describes {size_text(size)}; the limit is {size_text(self.limit)}"
            )

    def digest(self) -> bytes:
        return self._hash.digest()

    def _only_padding(self, pull: Callable[[int], bytes], is_padding: IsPadding) -> bool:
        rest = bytearray(self.unread)
        while is_padding(bytes(rest)) and len(rest) < _MAX_PADDING:
            if not (more := pull(max(len(rest), 1 << 16))):
                self.unread = b""
                return True
            rest += more
        self.unread = bytes(rest)
        return False
