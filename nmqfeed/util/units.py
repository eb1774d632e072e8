"""Durations and sizes, to and from text."""

import re

_SECONDS = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        7 * 86400: "w week weeks",
        30.5 * 86400: "mo month months",
        366 * 86400: "y year years",
    }.items()
    for name in names.split()
}
MAX_SIZE = 4 << 30  # of one file, and of one product once inflated; a 7000 x 3500 x 33 grid takes 1.6 GB

_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"


def parse_duration(text: str) -> float:
    """Seconds in `90s`, `10m`, `1h30m` or `2 days`. A bare number has no unit to trust, unless it is 0."""
    word = text.strip().lower()
    terms = re.findall(_TERM, word) if len(word) < 100 and re.fullmatch(f"(?:{_TERM})+", word) else []
    if word != "0" and not (terms and all(unit in _SECONDS for _, unit in terms)):
        raise ValueError(f"{text!r} is not a duration: write a number and a unit (s, m, h, d, w, mo, y), like 10m")
    return sum(float(number) * _SECONDS[unit] for number, unit in terms)


def duration_text(seconds: float) -> str:
    """The two largest units: `45s`, `12m30s`, `3d4h`."""
    whole = round(abs(seconds))
    parts = [(whole // 86400, "d"), (whole // 3600 % 24, "h"), (whole // 60 % 60, "m"), (whole % 60, "s")]
    while len(parts) > 1 and not parts[0][0]:
        del parts[0]
    return "-" * (seconds <= -0.5) + ("".join(f"{count}{unit}" for count, unit in parts[:2] if count) or "0s")


def parse_size(text: str) -> int:
    """Bytes in `500GB` (powers of 1000), `4GiB` (powers of 1024) or a plain number."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(?:([kmgtp])(i?))?b?", text.strip().lower())
    if not found:
        raise ValueError(f"{text!r} is not a size: write it like 500MB, 2TB or 4GiB")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** " kmgtp".index(found[2] or " "))


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def parse_height(text: str) -> float:
    """Metres in `3000`, `3000m` or `3km`."""
    if not (found := re.fullmatch(r"(-?\d{1,6}(?:\.\d+)?)\s*(k?)m?", text.strip().lower())):
        raise ValueError(f"{text!r} is not a height: write it like 3000 (metres) or 3km")
    return round(float(found[1]) * (1000 if found[2] else 1), 3)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
