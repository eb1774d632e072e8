"""The refusal of a configuration."""


class ConfigError(Exception):
    pass
