"""Decode every product in a file. pqact appends, so one file can hold several, and a cut-off one among them."""

import os
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from nmqfeed.catalog import Catalog
from nmqfeed.decoding import framing, lookalikes
from nmqfeed.decoding.boundaries import begins_product, next_start
from nmqfeed.decoding.inflate import GZIP_MAGIC, Gzip, Plain
from nmqfeed.formats.model import BLOCK_BYTES, BadFile, Block, Header, Reason
from nmqfeed.formats.registry import FORMATS
from nmqfeed.formats.stream import HEAD_BYTES, Stream
from nmqfeed.util.units import MAX_SIZE, size_text

T = TypeVar("T")
Consumer = Callable[[Header, Iterator[Block]], T]

_MAX_NESTING = 2
_DIAGNOSIS_BYTES = 1 << 28  # how far to inflate a refused file to see whether its gzip is to blame


@dataclass(frozen=True)
class Sound(Generic[T]):
    header: Header
    digest: bytes  # of the inflated product, so the same however it was gzipped
    result: T  # the consumer's


@dataclass(frozen=True)
class Piece(Generic[T]):
    """A product or a refusal. Its bytes are `start` to `end` of `descriptor`, until the next piece is asked for."""

    content: Sound[T] | BadFile
    descriptor: int
    start: int
    end: int
    position: int  # orders the pieces of the file given to `split`
    resume: int  # where to split that file from, to get the pieces after this one
    gzipped: bool = False
    unpacked: bool = False  # it shared a gzip member with other pieces, so its bytes are an inflated copy
    frame: framing.Frame = framing.Frame()  # noqa: RUF009


def split(
    descriptor: int, consume: Consumer[T], catalog: Catalog, *, start: int = 0, limit: int = MAX_SIZE
) -> Iterator[Piece[T]]:
    """Decode each product from `start` on, passing its blocks to `consume`."""
    return _Splitter(descriptor, consume, catalog, limit).pieces(start)


def too_large(size: int, limit: int) -> BadFile:
    return BadFile(Reason.TOO_LARGE, f"the file is {size_text(size)}; the limit is {size_text(limit)}")


@dataclass
class _Splitter(Generic[T]):
    descriptor: int
    consume: Consumer[T]
    catalog: Catalog
    limit: int
    nesting: int = 0

    def pieces(self, offset: int) -> Iterator[Piece[T]]:
        size = os.fstat(self.descriptor).st_size
        if size > self.limit or offset >= size:
            error = too_large(size, self.limit) if size > self.limit else lookalikes.refusal(b"")
            yield Piece(error, self.descriptor, offset, size, offset, size)
            return
        while offset < size:
            offset = yield from self._pieces_at(offset, size)

    def _bytes(self, offset: int, size: int, stop: int) -> bytes:
        return os.pread(self.descriptor, max(0, min(size, stop - offset)), offset)

    def _gzip(self, start: int, stop: int) -> Gzip:
        return Gzip(self.descriptor, start, stop, self.limit, begins_product)

    def _pieces_at(self, offset: int, stop: int) -> Generator[Piece[T], None, int]:
        frame = framing.frame(self._bytes(offset, framing.HEAD_BYTES, stop))
        if record := frame.metadata:
            end = offset + record.length + record.size
            if record.is_begin:
                return end
            # After a failed write the record's length is wrong, so it counts only if another record stands there.
            if framing.frame(self._bytes(end, framing.HEAD_BYTES, stop)).metadata:
                stop = end
        body = offset + frame.length
        head = self._bytes(body, lookalikes.HEAD_BYTES, stop)
        gzipped = bool(head) and GZIP_MAGIC.startswith(head[:3])
        if not gzipped and not lookalikes.package(head):
            # With no checksum to give it away, a cut-off product would take the next one's bytes for its cells.
            stop = next_start(self.descriptor, body + 1, stop, in_gzip=False)
        stream = self._gzip(body, stop) if gzipped else Plain(self.descriptor, body, stop, self.limit)
        try:
            content = self._decode(stream)
        except BadFile as refusal:
            error, end = refusal, stop
            if isinstance(stream, Gzip):
                if unpacked_end := (yield from self._unpack(stream, error, offset, body, stop)):
                    return unpacked_end
                error, end = self._diagnose(stream, error, body, stop)
            if frame.length and not head:
                error = BadFile(Reason.TRUNCATED, "there is a product's heading, but no product")
            yield Piece(error, self.descriptor, offset, end, offset, end, gzipped, frame=frame)
            return end
        resume = stream.end + (4 if self._bytes(stream.end, 4, stop) == framing.NOAAPORT_END else 0)
        # GRIB tools read past a WMO wrapper, so it stays. No tool reads past pqact's record, or into a wrapped gzip.
        first = body if gzipped else offset + (record.length if record else 0)
        yield Piece(content, self.descriptor, first, stream.end, offset, resume, gzipped, frame=frame)
        return resume

    def _decode(self, stream: Stream) -> Sound[T]:
        stream.take(framing.wmo_frame(stream.peek(HEAD_BYTES)).length)
        head = stream.peek(HEAD_BYTES)
        format = next((format for format in FORMATS if head and format.resembles(head)), None)
        if format is None:
            raise lookalikes.refusal(stream.peek(lookalikes.HEAD_BYTES))
        header, blocks = format.decode(stream, self.catalog)
        result = self.consume(header, blocks)
        deque(blocks, maxlen=0)
        if not stream.finish(format.is_padding):
            raise BadFile(
                Reason.BAD_LENGTH, f"it goes on after the {stream.position:,} bytes that its header describes"
            )
        return Sound(header, stream.digest(), result)

    def _unpack(
        self, failed: Gzip, error: BadFile, offset: int, body: int, stop: int
    ) -> Generator[Piece[T], None, int]:
        """Split the inflated bytes of a gzip that was made of an appended or already gzipped file.

        Returns where the gzip ends, or 0 if it holds no product.
        """
        if failed.damaged or self.nesting == _MAX_NESTING:
            return 0
        rest = failed.unread.lstrip(b"\0")
        if rest.startswith(GZIP_MAGIC) or (error.reason == Reason.BAD_LENGTH and begins_product(rest)):
            allowance = self.limit
        elif error.reason in (Reason.BAD_LENGTH, Reason.TRUNCATED):
            allowance = 2 * failed.position + (1 << 24)  # room for a cut-off product and a whole copy
        else:
            return 0
        stream = self._gzip(body, stop)
        with tempfile.TemporaryFile() as copy:
            try:
                while data := stream.take(BLOCK_BYTES):
                    if copy.write(data) and copy.tell() > min(allowance, self.limit):
                        return 0
            except BadFile:
                return 0
            copy.flush()
            inner = replace(self, descriptor=copy.fileno(), nesting=self.nesting + 1)
            held: list[Piece[T]] = []
            found = False
            for index, piece in enumerate(inner.pieces(0)):
                resume = stream.end if piece.resume == copy.tell() else offset
                held.append(replace(piece, position=offset + index, resume=resume, unpacked=True))
                if found := found or isinstance(piece.content, Sound):
                    yield from held
                    held.clear()
        return stream.end if found else 0

    def _diagnose(self, failed: Gzip, error: BadFile, body: int, stop: int) -> tuple[BadFile, int]:
        """The first cause of a refusal, and where the gzip ends. Damage to it shows as nonsense in what it holds."""
        end = next_start(self.descriptor, body + 1, stop, in_gzip=True)
        if error.reason == Reason.TOO_LARGE or (failed.damaged and end == stop):
            return error, end
        again = self._gzip(body, end)
        try:
            for _ in range((self.limit if failed.damaged else _DIAGNOSIS_BYTES) // BLOCK_BYTES + 1):
                if not again.take(BLOCK_BYTES):
                    break
        except BadFile as cause:
            return cause, end
        return error, end
