"""From a YAML file to a `Config`."""

import os
from pathlib import Path

from pydantic import ValidationError

from nmqfeed.config import quoting, yaml_file
from nmqfeed.config.errors import ConfigError
from nmqfeed.config.secrets import redact
from nmqfeed.config.settings import Config

_MAX_BYTES = 1 << 20
_SECRET_KEYS = {"url", "headers"}  # a refused reload shows in /healthz, so their values are never repeated


def _explain(error: ValidationError) -> str:
    lines = []
    for fault in error.errors():
        key = ".".join(str(part) for part in fault["loc"] if part != "[key]")
        message = fault["msg"].removeprefix("Value error, ")
        secret = not _SECRET_KEYS.isdisjoint(fault["loc"])
        if fault["type"] == "missing":
            message = "this key is required"
        elif fault["type"] == "string_type":
            message = quoting.advice_for_value(fault["input"]) or message
        elif fault["type"] != "value_error" and isinstance(fault["input"], str) and not secret:
            message += f", not {fault['input']!r}"
        lines.append(f"{key}: {message}" if key else message)
    return "\n  ".join(lines)


def load(path: Path) -> Config:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
        if len(raw) > _MAX_BYTES:
            raise ConfigError("larger than 1 MiB, so it is not a configuration")
        return Config.model_validate(
            yaml_file.parse(yaml_file.decode(raw)), context={"folder": os.path.abspath(path.parent)}
        )
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValidationError as error:
        raise ConfigError(f"{path}: {redact(_explain(error))}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
