"""The address that the daemon listens on."""

import os
import re
import socket
from typing import NamedTuple

MAX_PORT = 65535
LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(
    r"""
    (?: (?: \[ (?P<ipv6> [0-9a-fA-F:.]+ ) \] | (?P<host> [\w.-]* ) ) : )?
    (?P<port> \d{1,5} )
    """,
    re.VERBOSE,
)


class Address(NamedTuple):
    host: str
    port: int

    @property
    def _is_ipv6(self) -> bool:
        return ":" in self.host

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self._is_ipv6 else f"{self.host}:{self.port}"

    def listen(self) -> socket.socket:
        try:
            return socket.create_server(self, family=socket.AF_INET6 if self._is_ipv6 else socket.AF_INET)
        except OSError as error:
            # create_server's own text repeats the address. A host that is not found has a negative number, and
            # the system has no text for that.
            number = error.errno or 0
            cause = os.strerror(number) if number > 0 else error.strerror
            raise OSError(error.errno, f"cannot listen on {self}: {cause}") from None


def parse_address(value: object) -> Address:
    """`HOST:PORT`, `[IPV6]:PORT`, or a port alone, which is on loopback."""
    found = _ADDRESS.fullmatch(str(value).strip())
    if not found or int(found["port"]) > MAX_PORT:
        raise ValueError(
            f"{value!r} is not an address: write HOST:PORT, like 127.0.0.1:9388, with a port up to {MAX_PORT}"
        )
    return Address(found["ipv6"] or found["host"] or LOOPBACK, int(found["port"]))
