"""The syntax of pqact.conf."""

import re
import warnings
from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    line: int
    text: str

    @property
    def fields(self) -> list[str]:
        """Feed type, pattern, action, and its arguments."""
        return [*re.split(r"[ \t]*\t[ \t]*", self.text.strip(), maxsplit=3), "", "", ""][:4]

    def match(self, product_id: str) -> re.Match[str] | None:
        classes = {
            "[:digit:]": "0-9",
            "[:alpha:]": "A-Za-z",
            "[:alnum:]": "A-Za-z0-9",
            "[:upper:]": "A-Z",
            "[:lower:]": "a-z",
        }
        try:
            with warnings.catch_warnings(action="ignore"):
                return re.search(
                    re.sub(r"\[:\w+:\]", lambda name: classes.get(name[0], name[0]), self.fields[1]), product_id
                )
        except re.error:
            return None


def parse(text: str) -> list[Entry]:
    entries: list[Entry] = []
    for number, line in enumerate(text.splitlines(), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            if line[0] in " \t" and entries:
                entries[-1] = Entry(entries[-1].line, entries[-1].text + line)
            else:
                entries.append(Entry(number, line))
    return entries
