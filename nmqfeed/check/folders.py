"""Whether a folder can be written, or made if it does not exist yet."""

import os
from pathlib import Path


def nearest_existing(path: Path) -> Path:
    return next(folder for folder in (path, *path.parents) if os.path.lexists(folder))


def write_fault(folder: Path) -> str | None:
    nearest = nearest_existing(folder)
    if not nearest.is_dir():
        return f"{nearest} is not a folder"
    return None if os.access(nearest, os.W_OK | os.X_OK) else f"{nearest} cannot be written by this user"
