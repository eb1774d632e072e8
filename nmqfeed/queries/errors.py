"""What is wrong with a question."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    pass


class BadQuestion(ValueError):
    """A request that cannot be answered as it was put. The message says why."""


class NotFound(BadQuestion):
    pass
