"""The refusals that every part of a GRIB2 message can lead to."""

from nmqfeed.formats.model import BadFile, Reason


def impossible(fault: str) -> BadFile:
    return BadFile(Reason.BAD_HEADER, f"impossible GRIB2 header: {fault}")


def unsupported(what: str) -> BadFile:
    return BadFile(Reason.UNSUPPORTED, f"GRIB2 with {what} is not read")


def damaged(fault: object) -> BadFile:
    return BadFile(Reason.CORRUPT, f"the packed data of the GRIB2 message is damaged: {fault}")
