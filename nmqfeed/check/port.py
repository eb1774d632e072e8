"""The address that the daemon listens on."""

import os
import re
from collections.abc import Iterator

from nmqfeed.check import Result
from nmqfeed.config import Config
from nmqfeed.store import staging
from nmqfeed.store.errors import describe


def _daemon_runs(config: Config) -> bool:
    if not (lock := config.layout.daemon_lock).exists():
        return False
    if (descriptor := staging.try_lock(lock)) is not None:
        os.close(descriptor)
    return descriptor is None


def check(config: Config) -> Iterator[Result]:
    address = config.listen
    try:
        address.listen().close()
        yield Result("ok", "listen", f"{address} is free")
    except OSError as error:
        if _daemon_runs(config):
            yield Result("ok", "listen", f"{address} is in use, and the daemon is running")
        else:
            yield Result("error", "listen", describe(error))
    if not re.fullmatch(r"127\.[\d.]+|::1|localhost", address.host):
        yield Result("warning", "listen", f"{address} is open to the network, with no TLS or access control")
