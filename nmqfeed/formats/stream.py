"""A product's bytes, read once and in order from part of a file, gzipped or not."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import cast

from xxhash import xxh3_128
from zlib_ng import zlib_ng  # on mosaics, with their long runs, twice as fast as ISA-L

from nmqfeed.formats.model import BLOCK_BYTES, BadFile, Reason
from nmqfeed.util.units import size_text

GZIP_MAGIC = b"\x1f\x8b\x08"
GZIP_WBITS = 31
HEAD_BYTES = 128  # enough to tell any format, and less than the smallest product
_MAX_PADDING = 1 << 24

IsPadding = Callable[[bytes], bool]
ZlibError = cast(type[Exception], zlib_ng.error)


def _inflater() -> "zlib_ng._ZlibDecompressor":
    """The class behind the gzip modules. Unlike decompressobj, it copies neither input nor output about."""
    return zlib_ng._ZlibDecompressor(GZIP_WBITS)  # type: ignore[no-untyped-call]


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


class Plain(Stream):
    def _pull(self, size: int) -> bytes:
        return self._raw(size)

    def finish(self, is_padding: IsPadding) -> bool:
        return self._only_padding(self._pull, is_padding)


class Gzip(Stream):
    """Follows gzip members, but never into one that `begins_product`: that is the next product, appended."""

    def __init__(
        self, descriptor: int, start: int, stop: int, limit: int, begins_product: Callable[[bytes], bool]
    ) -> None:
        super().__init__(descriptor, start, stop, limit)
        self._begins_product = begins_product
        self._member = _inflater()
        self._done = False
        self.damaged = False  # the gzip itself is at fault, not what it holds

    def _inflate(self, size: int) -> bytes:
        """More of the current member; nothing once its checksum has passed."""
        while not (self._done or self._member.eof):
            starved = self._member.needs_input
            raw = self._raw(1 << 18) if starved else b""
            try:
                data = self._member.decompress(raw, size)
            except ZlibError as error:
                self.damaged, cause = True, str(error).rpartition(": ")[2]
                if cause in ("incorrect data check", "incorrect length check"):
                    raise BadFile(Reason.BAD_CHECKSUM, "the gzip checksum does not match the content") from None
                raise BadFile(Reason.CORRUPT, f"the gzip data is damaged ({cause})") from None
            if self._member.eof:
                self._offset = self.end = self._offset - len(self._member.unused_data)
            elif starved and not (raw or data):
                self.damaged = True
                raise BadFile(Reason.TRUNCATED, "the gzip stream stops before its end")
            if data:
                return data
        return b""

    def _next_member(self) -> bytes | None:
        """The first bytes of the next member, if there is one and it continues this product."""
        end = self.end
        if not self._done and end < self._stop and GZIP_MAGIC.startswith(os.pread(self._descriptor, 3, end)):
            self._member = _inflater()
            head = self._inflate(HEAD_BYTES)
            if not self._begins_product(head):
                return head
        self.end, self._done = end, True
        return None

    def _pull(self, size: int) -> bytes:
        data: bytes | None = self._inflate(size)
        while data == b"":
            data = self._next_member()
        return data or b""

    def finish(self, is_padding: IsPadding) -> bool:
        if not self._only_padding(self._inflate, is_padding):
            return False
        end = self.end
        try:  # bgzip closes with an empty member
            while (head := self._next_member()) is not None:
                self.unread = head
                if not self._only_padding(self._inflate, is_padding):
                    break
                end = self.end
        except BadFile:
            pass  # whatever follows is judged on its own
        zeros = os.pread(self._descriptor, min(1 << 16, self._stop - end), end)
        self.end = end if any(zeros) else end + len(zeros)
        return True
