"""The header of a classic netCDF file (CDF-1, CDF-2 and CDF-5), read from a stream or written to one.

The netCDF library can neither read from a gzip stream nor notice that such a file is cut short.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmqfeed.formats.model import BadFile, Reason, text
from nmqfeed.formats.stream import Stream

_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), start=1))
_MAX_HEADER = 1 << 20


@dataclass(frozen=True)
class Declaration:
    """A variable, as either container declares it."""

    name: str
    dtype: np.dtype[Any]
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    begin: int = 0  # classic only, like `size`
    size: int = 0


@dataclass(frozen=True)
class Layout:
    dimensions: dict[str, int]
    attributes: dict[str, Any]
    variables: list[Declaration]


def _impossible(fault: str) -> BadFile:
    return BadFile(Reason.BAD_HEADER, f"impossible netCDF header: {fault}")


class _Parser:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        version = stream.read(4)[3]
        if version not in (1, 2, 5):
            raise _impossible(f"there is no classic format version {version}")
        self.count_width, self.offset_width = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def padded(self, size: int) -> bytes:
        if self.stream.position + size > _MAX_HEADER:
            raise _impossible(f"it runs past {_MAX_HEADER:,} bytes")
        return self.stream.read(size + -size % 4)[:size]

    def number(self, width: int = 0) -> int:
        return int.from_bytes(self.padded(width or self.count_width))

    def name(self) -> str:
        if not 0 < (length := self.number()) <= 256:
            raise _impossible(f"a name of {length:,} characters")
        return text(self.padded(length))

    def dtype(self) -> np.dtype[Any]:
        if (code := self.number(4)) not in _TYPES:
            raise _impossible(f"there is no data type {code}")
        return np.dtype(_TYPES[code])

    def entries(self, tag: int) -> range:
        found, count = self.number(4), self.number()
        if (found != tag and (found, count) != (0, 0)) or count > 10_000:
            raise _impossible(f"a list with the tag {found} and {count:,} entries")
        return range(count)

    def attributes(self) -> dict[str, Any]:
        attributes = {}
        for _ in self.entries(_ATTRIBUTES):
            name, dtype = self.name(), self.dtype()
            raw = self.padded(self.number() * dtype.itemsize)
            attributes[name] = raw if dtype.kind == "S" else np.frombuffer(raw, dtype)
        return attributes

    def variable(self, dimensions: list[tuple[str, int]]) -> Declaration:
        name = self.name()
        ids = [self.number() for _ in range(min(self.number(), 1024))]
        if any(index >= len(dimensions) for index in ids):
            raise _impossible(f"{name!r} has a dimension that is not declared")
        attributes, dtype = self.attributes(), self.dtype()
        declared, begin = self.number(), self.number(self.offset_width)
        size = math.prod(dimensions[index][1] for index in ids) * dtype.itemsize
        if 0 < size < 2**31 and not size <= declared <= size + 3:
            raise _impossible(f"{name!r} declares {declared:,} bytes, and its dimensions make {size:,}")
        return Declaration(name, dtype, tuple(dimensions[index][0] for index in ids), attributes, begin, size)


def read_layout(stream: Stream) -> Layout:
    """A record dimension has the length 0 here."""
    parser = _Parser(stream)
    parser.number()  # of records
    dimensions = [(parser.name(), parser.number()) for _ in parser.entries(_DIMENSIONS)]
    attributes = parser.attributes()
    variables = [parser.variable(dimensions) for _ in parser.entries(_VARIABLES)]
    return Layout(dict(dimensions), attributes, sorted(variables, key=lambda variable: variable.begin))


def length(layout: Layout, header_end: int) -> int:
    """How long a whole file is."""
    end = header_end
    for variable in layout.variables:
        if not variable.size:
            raise BadFile(Reason.UNSUPPORTED, f"{variable.name!r} has an unlimited dimension, which NMQ files lack")
        if variable.begin < end:
            raise _impossible(f"{variable.name!r} overlaps what stands before it")
        end = variable.begin + variable.size + -variable.size % 4
    return end


def encode_header(layout: Layout) -> bytes:
    """For variables that follow it in order. The library would move all their cells each time the header grew."""
    codes = {np.dtype(name): code for code, name in _TYPES.items()}
    sizes = [math.prod(map(layout.dimensions.__getitem__, v.dimensions)) * v.dtype.itemsize for v in layout.variables]
    sizes = [size + -size % 4 for size in sizes]
    version = 1 if sum(sizes) < 2**31 - _MAX_HEADER else 2

    def numbers(*values: int) -> bytes:
        return b"".join(value.to_bytes(4) for value in values)

    def counted(raw: bytes, count: int) -> bytes:
        return numbers(count) + raw + bytes(-len(raw) % 4)

    def name(text: str) -> bytes:
        return counted(text.encode(), len(text.encode()))

    def attributes(given: dict[str, Any]) -> bytes:
        encoded = numbers(_ATTRIBUTES if given else 0, len(given))
        for key, value in given.items():
            array = np.frombuffer(value.encode() or b"\0", "S1") if isinstance(value, str) else np.ravel(value)
            array = array.astype(array.dtype.newbyteorder(">"))
            encoded += name(key) + numbers(codes[array.dtype]) + counted(array.tobytes(), array.size)
        return encoded

    def header(begin: int) -> bytes:
        encoded = b"CDF" + bytes([version]) + numbers(0, _DIMENSIONS, len(layout.dimensions))
        encoded += b"".join(name(key) + numbers(size) for key, size in layout.dimensions.items())
        encoded += attributes(layout.attributes) + numbers(_VARIABLES, len(layout.variables))
        for variable, size in zip(layout.variables, sizes, strict=True):
            ids = [list(layout.dimensions).index(key) for key in variable.dimensions]
            encoded += name(variable.name) + numbers(len(ids), *ids) + attributes(variable.attributes)
            encoded += numbers(codes[variable.dtype], min(size, 2**32 - 1)) + begin.to_bytes(4 * version)
            begin += size
        return encoded

    return header(len(header(0)))
