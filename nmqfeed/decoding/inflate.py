"""A product's bytes from part of a file, gzipped or not."""

import os
from collections.abc import Callable

from zlib_ng import zlib_ng  # on mosaics, with their long runs, twice as fast as ISA-L

from nmqfeed.formats.model import BadFile, Reason
from nmqfeed.formats.stream import HEAD_BYTES, IsPadding, Stream, ZlibError

GZIP_MAGIC = b"\x1f\x8b\x08"
GZIP_WBITS = 31


def _inflater() -> "zlib_ng._ZlibDecompressor":
    """The class behind the gzip modules. Unlike decompressobj, it copies neither input nor output about."""
    return zlib_ng._ZlibDecompressor(GZIP_WBITS)  # type: ignore[no-untyped-call]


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
