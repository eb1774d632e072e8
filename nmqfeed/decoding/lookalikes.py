"""Say what a file is when it is not a mosaic."""

import re

from nmqfeed.formats.model import BadFile, Reason, text

HEAD_BYTES = 512

# Packages can hold sound products, but picking those out of them would be guesswork.
_PACKAGES = {
    rb"PK\x03\x04": "a zip archive",
    rb".{257}ustar": "a tar archive",
    rb"BZh[1-9]": "bzip2-compressed",
    rb"\xfd7zXZ": "xz-compressed",
    rb"\x28\xb5\x2f\xfd": "zstd-compressed",
    rb"\x1f\x9d": "compressed with Unix compress",
}
_FORMATS = {
    rb"AR2V|ARCHIVE2": "NEXRAD Level II data from a single radar",
    rb"GRIB...\x01": "GRIB edition 1",
    rb"BUFR": "BUFR",
    rb"\x0e\x03\x13\x01": "HDF4",
    rb"\x89PNG|GIF8[79]a|\xff\xd8\xff|II\*\0|MM\0\*": "a picture",
    rb"[A-Z]{3}[A-Z0-9\0].{0,40}?(?:.[\x07\x08]\0\0[\x01-\x0c]\0\0\0|\0\0[\x07\x08].\0\0\0[\x01-\x0c])": (
        "polar HMRG from a single radar"
    ),
}


def _first(patterns: dict[bytes, str], head: bytes) -> str | None:
    return next((name for pattern, name in patterns.items() if re.match(pattern, head, re.DOTALL)), None)


def package(head: bytes) -> str | None:
    return _first(_PACKAGES, head)


def refusal(head: bytes) -> BadFile:
    if not head:
        return BadFile(Reason.EMPTY, "the file holds no data")
    if name := package(head):
        return BadFile(Reason.LOOKALIKE, f"this is {name}: unpack it first")
    if name := _first(_FORMATS, head):
        return BadFile(Reason.LOOKALIKE, f"this is {name}, not a mosaic")
    if re.search(rb"<(!doctype html|html|head|body|title|h1)\b", head.replace(b"\0", b""), re.IGNORECASE):
        title = re.search(rb"<(?:title|h1)[^>]*>([^<]{1,100})", head, re.IGNORECASE)
        return BadFile(Reason.HTML, "this is an HTML page" + (f" titled {text(title[1])!r}" if title else ""))
    if re.fullmatch(rb"(\xef\xbb\xbf)?[\t\n\r -~]+", head):
        return BadFile(Reason.UNKNOWN_FORMAT, f"this is text, which begins {text(b' '.join(head.split())[:60])!r}")
    return BadFile(Reason.UNKNOWN_FORMAT, f"not HMRG, netCDF or GRIB2: it begins with the bytes {head[:8].hex(' ')}")
