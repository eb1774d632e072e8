"""One GRIB2 message, from its sections to a header and blocks."""

from collections.abc import Iterator

from nmqfeed.catalog import Catalog, Geometry
from nmqfeed.formats import binary
from nmqfeed.formats.grib2.errors import impossible, unsupported
from nmqfeed.formats.grib2.grid import geometry_of
from nmqfeed.formats.grib2.packing import Packing, packing_of, unpack
from nmqfeed.formats.grib2.parameters import heights_of, level_of, variable_of
from nmqfeed.formats.grib2.sections import END_SECTION, Identification, Sections, read_sections
from nmqfeed.formats.model import BadFile, Block, Decoded, Header, Reason
from nmqfeed.formats.placement import located
from nmqfeed.formats.stream import Stream

_MRMS_DISCIPLINE = 209
_NSSL_CENTRE = 161
_MAX_CONSTANT_CELLS = 1 << 27  # more than MRMS's finest grid has


def decode(stream: Stream, catalog: Catalog) -> Decoded:
    sections = read_sections(stream)
    geometry = geometry_of(sections)
    packing = packing_of(sections)
    variable = variable_of(sections, packing, catalog)
    _check_is_one_mrms_field(sections)
    valid_time = _reference_time(sections)
    level = level_of(sections)

    header = Header("grib2", valid_time, geometry, (variable,), heights=heights_of(level, variable.kind))
    header = located(header, catalog)
    if level.forecast_time:
        header.warnings.append("the message has a forecast time; it is filed under its reference time")
    stream.check_size(header.cell_count * max(1, packing.bits // 8))
    if packing.bits == 0:
        _check_constant_field(header)
    return Decoded(header, _blocks(stream, sections.data.stop, geometry, packing))


def _check_is_one_mrms_field(sections: Sections) -> None:
    centre = sections.fields(Identification).centre
    discipline = sections.indicator.discipline
    if discipline != _MRMS_DISCIPLINE and centre != _NSSL_CENTRE:
        raise BadFile(Reason.LOOKALIKE, f"this is GRIB2 from centre {centre} in discipline {discipline}, not MRMS")
    if sections.data.stop + len(END_SECTION) != sections.indicator.total_length:
        raise unsupported("several fields in one message")


def _check_constant_field(header: Header) -> None:
    """It has no data to vouch for its size, so a few bytes could ask for gigabytes of memory."""
    if header.grid is None and header.cell_count > _MAX_CONSTANT_CELLS:
        size = f"{header.geometry.nx} x {header.geometry.ny}"
        raise BadFile(Reason.TOO_LARGE, f"a constant field of {size} cells, on no known grid")


def _reference_time(sections: Sections) -> int:
    identification = sections.fields(Identification)
    try:
        return binary.timestamp(identification)
    except ValueError as error:
        raise impossible(f"in the valid time, {error}") from None


def _blocks(stream: Stream, data_end: int, geometry: Geometry, packing: Packing) -> Iterator[Block]:
    yield from unpack(stream, data_end, geometry, packing)
    stream.skip_to(data_end)
    ending = stream.read(len(END_SECTION))
    if ending != END_SECTION:
        raise BadFile(Reason.CORRUPT, "the GRIB2 message does not end with 7777")
