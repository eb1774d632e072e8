"""List the files under a folder, while they come and go."""

import fnmatch
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from nmqfeed.layout import LEDGER, Layout


class Walker:
    """Follows links, but not in circles, and never into nmqfeed's own files unless it is started there."""

    def __init__(self, data_dir: Path | None, ignore: Sequence[str]) -> None:
        self._data_dir = data_dir and os.path.realpath(data_dir)
        self._own = {os.path.realpath(path) for path in Layout(data_dir).everything} if data_dir else set()
        self._ignored = re.compile("|".join(map(fnmatch.translate, ignore)) or "(?!)").match

    def excludes(self, root: str, path: str) -> bool:
        """Whether a walk from `root` would pass over `path`."""
        parts = os.path.relpath(path, root).split(os.sep)
        real = os.path.realpath(root)
        return any(self._ignored(part) or self._is_own(real := os.path.join(real, part)) for part in parts)

    def _is_own(self, real: str) -> bool:
        return real in self._own or real.startswith(f"{self._data_dir}/{LEDGER}")

    def folders(
        self, root: str, on_error: Callable[[str, OSError], None]
    ) -> Iterator[tuple[str, list[os.DirEntry[str]]]]:
        """Each folder with its regular files, in order of name."""
        pending, visited = [root], set()
        while pending:
            folder = pending.pop()
            if (real := os.path.realpath(folder)) in visited or (folder != root and self._is_own(real)):
                continue
            visited.add(real)
            try:
                with os.scandir(folder) as listing:
                    entries = sorted(
                        (entry for entry in listing if not self._ignored(entry.name)), key=lambda entry: entry.name
                    )
            except OSError as error:
                if folder == root or not isinstance(error, FileNotFoundError | NotADirectoryError):
                    on_error(folder, error)
                continue
            if real == self._data_dir:
                entries = [entry for entry in entries if not self._is_own(os.path.join(real, entry.name))]
            pending += reversed([entry.path for entry in entries if _is(entry.is_dir)])
            yield folder, [entry for entry in entries if _is(entry.is_file)]


def _is(test: Callable[[], bool]) -> bool:
    try:
        return test()
    except OSError:  # a link to itself, say
        return False
