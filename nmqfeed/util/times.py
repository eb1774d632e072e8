"""Times as people type them and as nmqfeed writes them. Inside the program a time is seconds since 1970, UTC."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

from nmqfeed.util.units import parse_duration

Clock = Callable[[], float]
DAY = 86400

_CLOCK, _ZONE = r"(\d\d|\d(?=:))(?::?(\d\d)(?::?(\d\d)(\.\d+)?)?)?", r" ?(?:Z|([+ -]\d\d:?(?:\d\d)?))?"
_SPELLED = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)(?:[T _-]+{_CLOCK})?{_ZONE}")
_COMPACT = re.compile(rf"(\d{{4}})(\d\d)(\d\d)(?:[T _.-]?{_CLOCK})?{_ZONE}")
_MONTHS = (
    "JANUARY",
    "FEBRUARY",
    "MARCH",
    "APRIL",
    "MAY",
    "JUNE",
    "JULY",
    "AUGUST",
    "SEPTEMBER",
    "OCTOBER",
    "NOVEMBER",
    "DECEMBER",
)
_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)(\d\d)(\d\d)[-._T]?(\d\d)(\d\d)(\d\d)?(?!\d)")


def to_datetime(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)


def iso(time: float) -> str:
    return f"{to_datetime(time):%Y-%m-%dT%H:%M:%SZ}"


def iso_or_none(time: float | None) -> str | None:
    return None if time is None else iso(time)


def stamp(time: float) -> str:
    """The spelling in NSSL's file names."""
    return f"{to_datetime(time):%Y%m%d-%H%M%S}"


def _year_first(word: str) -> str:
    """Turn round a date that ends with its year, where it can mean only one day."""
    if not (found := re.fullmatch(r"(\d\d?|[A-Z]+)[-/. ]+(\d\d?|[A-Z]+)[-/., ]+(\d{4}),?(.*)", word)):
        return word
    one, other = found[1], found[2]
    named = {
        part: str(number)
        for part in (one, other)
        for number, name in enumerate(_MONTHS, 1)
        if len(part) > 2 and name.startswith(part)
    }
    dates = {
        f"{found[3]}-{int(named.get(month, month))}-{int(day)}"
        for month, day in ((one, other), (other, one))
        if day.isdigit() and (month in named or (month.isdigit() and int(month) <= 12))
    }
    return dates.pop() + found[4] if len(dates) == 1 else word


def parse_time(text: str, now: float, *, end: bool = False) -> float:
    """Read a time, in UTC unless it names a zone. With `end`, a bare date means that day's last second."""
    word = _year_first(re.sub(r"UTC$|GMT$", "Z", text.strip().upper()))
    days_ago = {"TODAY": 0, "YESTERDAY": 1}.get(word)
    try:
        if word == "NOW":
            return now
        if days_ago is not None:
            return (now // DAY - days_ago) * DAY + (DAY - 1 if end else 0)
        if found := _SPELLED.fullmatch(word) or _COMPACT.fullmatch(word):
            year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
            zone = (found[8] or "Z").replace(" ", "+")  # a URL turns an unescaped + into a blank
            moment = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{zone}")
            time = moment.timestamp() + float(found[7] or 0) + (DAY - 1 if end and found[4] is None else 0)
        else:
            time = now - parse_duration(word.removeprefix("-").removesuffix("AGO"))
        if 0 <= time < 2**33:
            return time
    except ValueError:
        pass
    raise ValueError(
        f"{text!r} is not a time: write it like 2011-03-15T12:35Z, 20110315-123500, 2011-03-15 or 2h (ago), after 1970"
    )


def time_in_name(name: str) -> tuple[int, int] | None:
    """The time in a file name and its precision in seconds, if there is one."""
    if not (found := _IN_NAME.search(name)):
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()), 1 if found[6] else 60
    except ValueError:
        return None
