"""`nmqfeed check`: find what would go wrong before it does."""

from typing import Literal, NamedTuple


class Result(NamedTuple):
    level: Literal["ok", "warning", "error"]
    subject: str
    message: str
