"""Find the entries of a pqact.conf that carry this feed, and the options among them that damage it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from nmqfeed.check import Result
from nmqfeed.check.pqact_conf import Entry, parse
from nmqfeed.config import Config
from nmqfeed.util.units import counted

_ACTIONS = ("FILE", "STDIOFILE", "PIPE", "SPIPE", "XPIPE", "EXEC", "NOOP", "DBFILE")
_FEED_TYPES = r"\b(ANY|EXP|NMC2|FNEXRAD|NGRID)\b"
_NCEP = "/nfsdata/realtime/outgoing/grib2/{}/MRMS_PrecipRate_00.00_20220816-005000.grib2.gz"
# Pairs of products that differ only in their tile or domain, and so must not be given one path.
_EXAMPLES = [
    (template.format(one), template.format(other))
    for template, one, other in (
        ("/data/tile{}/data/QPESUMS/grid/mosaic2d_nc/20110315-123500.netcdf.gz", "1", "2"),
        ("/data/tile{}/cref/CREF.20110315.1235.gz", "1", "2"),
        (_NCEP, "CONUS", "ALASKA"),
        ("/data/ldm/pub/native/radar/MRMS/Precip/{}/MRMS_PrecipRate_00.00_20220816-005000.grib2", "CONUS", "ALASKA"),
    )
]
_NOAAPORT = "YAUS16 KWNR 262024 !grib2/161/161/#255/FHRS//LVL"


def _is_ours(entry: Entry, config: Config) -> bool:
    if re.search(r"nmq|mrms|qpesums|mosaic[23]d|hmrg|tile|KWNR", entry.text, re.IGNORECASE):
        return True
    matches = entry.match(_NOAAPORT) or any(entry.match(pair[0]) for pair in _EXAMPLES)
    return bool(matches and re.search(_FEED_TYPES, entry.fields[0])) or any(
        str(root) in entry.text for root in config.watch
    )


def _faults(entry: Entry, config: Config) -> Iterator[tuple[bool, str]]:
    """Each with whether it is fatal."""
    _, pattern, action, arguments = entry.fields
    words, action = arguments.split(), action.upper()
    given = set(re.findall(r"(?:^|\s)(-[a-z]+)(?=\s|$)", entry.text))
    for option in sorted(given & {"-strip", "-removewmo"}):
        yield True, f"{option} changes the bytes of binary products: remove it"
    if "-nodata" in given:
        yield True, "-nodata leaves out the product itself: remove it"
    if action not in _ACTIONS:
        yield True, "the feed type, pattern, action and options must be separated by tabs, not blanks"
        return
    if len(pattern) > 255 or len(entry.text) > 512:
        yield True, "a pattern may have 255 characters, and an entry 512"
    if re.match(r"\^?\.\*.", pattern):
        yield False, "a leading .* matches nothing more and slows pqact: remove it"
    if entry.match(_NCEP.format("ANYWHERE")) and not entry.match(_NCEP.format("CONUS_5KM")):
        yield False, "the pattern takes every domain but CONUS_5KM: match the domain with [A-Z0-9_]+"
    if action == "STDIOFILE":
        yield False, "STDIOFILE can give a file its final size before its last bytes are written: use FILE"
    if action == "EXEC" and "-wait" in given:
        yield False, "-wait makes every other product wait for this program"
    if action in ("FILE", "STDIOFILE") and words:
        yield from _file_faults(entry, words[-1], given, config)
    if "nmqfeed-hook" in arguments:
        inbox = re.search(r"--inbox[= ]\s*(\S+)", arguments)
        if not inbox or os.path.realpath(inbox[1]) != os.path.realpath(config.layout.inbox):
            yield True, f"the daemon reads {config.data_dir / 'inbox'}: give the hook that as --inbox"
        if ("pipe" in words) != (action == "PIPE"):
            yield True, "the hook takes `pipe` after PIPE, and `file PATH` after EXEC"
        elif action == "PIPE" and "-metadata" not in given:
            yield False, "without -metadata the hook cannot tell a cut-off product, and its ID and origin are lost"


def _file_faults(entry: Entry, path: str, given: set[str], config: Config) -> Iterator[tuple[bool, str]]:
    if "-close" not in given:
        yield False, "without -close pqact holds the file open, and what it writes after scour has deleted it is lost"

    def expanded(found: re.Match[str]) -> str:
        return re.sub(r"\\\(?(\d+)\)?", lambda n: found[int(n[1])] or "" if int(n[1]) <= found.re.groups else "", path)

    for pair in _EXAMPLES:
        one, other = map(entry.match, pair)
        if one and other and expanded(one) == expanded(other):
            overwrites = "-overwrite" in given
            harm = "overwrite each other" if overwrites else "are appended to one file"
            yield (
                overwrites,
                f"base names repeat across tiles and domains, so they {harm}: keep the folder part in the path",
            )
            break
    if path.startswith("/") and config.watch and not any(path.startswith(f"{root}/") for root in config.watch):
        yield False, f"{path} is in no watched folder, so it needs an EXEC entry for the hook"


def check(path: Path, config: Config) -> Iterator[Result]:
    raw = path.read_bytes()
    ours = [entry for entry in parse(raw.decode("utf-8-sig", errors="replace")) if _is_ours(entry, config)]
    if b"\r\n" in raw or raw.startswith(b"\xef\xbb\xbf"):
        yield Result(
            "warning",
            str(path),
            "it has CRLF line ends or a byte-order mark, which pqact can take for part of an entry",
        )
    for entry in ours:
        for fatal, message in _faults(entry, config):
            yield Result("error" if fatal else "warning", f"{path}:{entry.line}", message)
    found = counted(len(ours), "entry", "entries")
    yield Result("ok" if ours else "warning", str(path), f"{found} for NMQ or MRMS products")
