"""The kinds of value that settings have, and the base of every section."""

import difflib
import os
import re
import socket
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from nmqfeed.config import paths
from nmqfeed.util.times import parse_time
from nmqfeed.util.units import parse_duration, parse_size

T = TypeVar("T")
_CAPITAL_M = re.compile(r"(?<=\d)\s*M(?![A-Za-z])")


def not_among(word: object, what: str, allowed: Iterable[str]) -> str:
    choices = list(allowed)
    close = difflib.get_close_matches(str(word), choices, n=1)
    listed = ", ".join(choices[:25]) + (", ..." if len(choices) > 25 else "")
    return f"{word!r} is not a known {what}{f' (did you mean {close[0]}?)' if close else ''}; allowed: {listed}"


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, coerce_numbers_to_str=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _tidy_keys(cls, given: Any) -> Any:
        """Keys match in any case and with - for _. A key with no value keeps its default."""
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if isinstance(given, cls):
            return given
        if not isinstance(given := {} if given is None else given, dict):
            raise ValueError(f"expected `key: value` lines with these keys: {', '.join(keys)}")
        tidy = {str(key).strip().lower().replace("-", "_"): value for key, value in given.items()}
        if len(tidy) < len(given):
            raise ValueError("a key is given twice, in different spellings")
        for key in tidy:
            if key not in keys:
                raise ValueError(not_among(key, "key", keys))
        return {key: value for key, value in tidy.items() if value is not None}


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def listen(self) -> socket.socket:
        try:
            return socket.create_server(self, family=socket.AF_INET6 if ":" in self.host else socket.AF_INET)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise OSError(error.errno, f"cannot listen on {self}: {cause}") from None


def parse_address(value: object) -> Address:
    found = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", str(value).strip())
    if not found or int(found[3]) > 65535:
        raise ValueError(f"{value!r} is not an address: write HOST:PORT, like 127.0.0.1:9388, with a port up to 65535")
    return Address(found[1] or found[2] or "127.0.0.1", int(found[3]))


def _path(value: object, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise ValueError("expected a path")
    context = info.context or {}
    return paths.resolve(str(value), context.get("folder", ""))


def program_path(written: str) -> str:
    """A bare name stays one, to be looked up on PATH."""
    return written if os.path.exists(written) else paths.expand(written)


def _positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than 0")
    return seconds


def _whole(value: object) -> int:
    seconds = parse_duration(str(value))
    if seconds < 1 or seconds % 1:
        raise ValueError("a cadence must be a whole number of seconds, 1s or more")
    return int(seconds)


def _name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        raise ValueError(f"{name!r} is not a name: use up to 64 letters, digits, _ and -")
    return name


def _lifetime(value: object) -> float | None:
    text = str(value).strip()
    if text.lower() == "forever":
        return None
    seconds = _positive(parse_duration(text))
    # Many programs read M as months. Taken for minutes, it would delete the archive. After hours it is clear.
    if _CAPITAL_M.search(text) and not re.search(r"\d\s*h", text, re.IGNORECASE):
        months = _CAPITAL_M.sub(" months", text)
        minutes = _CAPITAL_M.sub(" minutes", text)
        raise ValueError(f"{text!r} is ambiguous: write `{months}` or `{minutes}`")
    return seconds


Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Name = Annotated[str, AfterValidator(_name)]
Location = Annotated[Path, BeforeValidator(_path)]
Program = Annotated[str, AfterValidator(program_path)]
Duration = Annotated[float, BeforeValidator(lambda value: parse_duration(str(value)))]
Interval = Annotated[Duration, AfterValidator(_positive)]
Cadence = Annotated[int, BeforeValidator(_whole)]
Lifetime = Annotated[float | None, BeforeValidator(_lifetime)]
Size = Annotated[int, BeforeValidator(lambda value: parse_size(str(value)))]
Start = Annotated[float, BeforeValidator(lambda value: parse_time(str(value), time.time()))]
End = Annotated[float, BeforeValidator(lambda value: parse_time(str(value), time.time(), end=True))]
_FormatName = Literal["hmrg", "netcdf", "grib2"]
FORMAT_NAMES: tuple[str, ...] = get_args(_FormatName)
Format = Annotated[_FormatName, Lower]
Several = Annotated[list[T], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])]
