"""usage: nmqfeed-hook --inbox DIR [--log FILE] file PATH...
       nmqfeed-hook --inbox DIR [--log FILE] pipe

Hand products from LDM's pqact to nmqfeed. The bytes are put durably in the
inbox, whether or not the daemon is up.

  file PATH...  for EXEC after FILE: copy these files
  pipe          for PIPE: copy standard input, with or without -close and -metadata
  --inbox DIR   the folder `inbox` in the daemon's data_dir
  --log FILE    append errors to this file instead of syslog; they always go to standard error too
"""

# pqact starts this for every product, so it imports only what is built into the interpreter: no argparse, re or json.
from __future__ import annotations

import fcntl
import os
import select
import time

from nmqfeed.pqact import FIXED_PART, parse_metadata, record_length

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

# An inbox entry is this line, `key value` lines, an empty line, and then the bytes as received.
ENVELOPE = b"nmqfeed inbox 1\n"
ENVELOPE_BYTES = 1 << 15
_PAUSE = 0.2  # seconds of silence after which what has come down an open pipe is handed over
_STARTS = (b"\x1f\x8b\x08", b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF", b"GRIB", b"\1\r\r\n")


def parse_envelope(head: bytes) -> tuple[dict[str, str], int]:
    """An entry's notes, and where its product starts. A file put in the inbox by other means has none."""
    if not head.startswith(ENVELOPE) or (end := head.find(b"\n\n", len(ENVELOPE) - 1)) < 0:
        return {}, 0
    lines = (line.partition(" ") for line in head[len(ENVELOPE) : end].decode(errors="replace").split("\n") if line)
    return {key: value for key, _, value in lines}, end + 2


def loss_counter(inbox: str) -> str:
    """A file beside the inbox whose length is the number of products that could not be stored."""
    return f"{os.path.abspath(inbox)}.lost"


def _count_loss(inbox: str) -> None:
    """The file is all hole, so it can grow on a full disk."""
    try:
        with open(loss_counter(inbox), "ab") as counter:
            fcntl.flock(counter, fcntl.LOCK_EX)
            counter.truncate(os.fstat(counter.fileno()).st_size + 1)
    except OSError:
        pass  # the line in the log is all that is left


def _sync(folder: str) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


class _Entry:
    """Hidden until it is published, and locked for as long as this process may add to it."""

    def __init__(self, inbox: str, name: str = "", **notes: object) -> None:
        if not os.path.isdir(inbox):
            os.makedirs(inbox, exist_ok=True)
            _sync(os.path.dirname(os.path.abspath(inbox)))
        # The product's name lets the daemon take fresh products first; it never gets to choose the folder.
        hint = "".join(c if c.isascii() and (c.isalnum() or c in ".-") else "_" for c in name.rpartition("/")[2][-80:])
        unique = f"{time.time_ns():x}-{os.urandom(4).hex()}"
        self.inbox, self.path = inbox, f"{inbox}/{hint.lstrip('.') or 'pipe'}~{unique}"
        self.draft: str | None = f"{inbox}/.{unique}"
        self.file = open(self.draft, "xb")  # noqa: SIM115
        fcntl.flock(self.file, fcntl.LOCK_EX)
        lines = "".join(f"{key} {_printable(str(value))[:4096]}\n" for key, value in notes.items())
        self.file.write(ENVELOPE + lines.encode() + b"\n")

    def publish(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())
        if self.draft:
            os.rename(self.draft, self.path)
            self.draft = None
            _sync(self.inbox)

    def __enter__(self) -> _Entry:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        try:
            if error is None:
                self.publish()
        finally:
            if self.draft:
                os.unlink(self.draft)
            self.file.close()


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def copy_file(inbox: str, path: str) -> None:
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as source:
        if not os.path.isfile(path):
            raise OSError("not a regular file")
        with _Entry(inbox, path, source=os.path.abspath(path)) as entry:
            while chunk := source.read(1 << 20):
                entry.file.write(chunk)


class _Input:
    """Standard input, unbuffered, so that waiting on the descriptor tells the truth."""

    def __init__(self) -> None:
        self.held = b""

    def peek(self, size: int) -> bytes:
        while len(self.held) < size and (more := os.read(0, 1 << 16)):
            self.held += more
        return self.held[:size]

    def take(self, most: int = 1 << 20) -> bytes:
        self.peek(1)
        data, self.held = self.held[:most], self.held[most:]
        return data

    def pauses(self) -> bool:
        return not self.held and not select.select([0], [], [], _PAUSE)[0]


def _copy_records(inbox: str, stream: _Input) -> Iterator[str]:
    while stream.peek(1):
        record = parse_metadata(stream.peek(record_length(stream.peek(FIXED_PART.size)) or 0))
        if record is None:
            yield "a -metadata record is cut off or out of step; the rest of the stream goes to the inbox as it is"
            _copy_bytes(inbox, stream)
            return
        stream.take(record.length)
        if record.is_begin:
            continue
        notes = {
            "id": record.product_id,
            "origin": record.origin,
            "created": f"{record.created:.6f}",
            "size": record.size,
        }
        got = 0
        try:
            with _Entry(inbox, record.product_id, **notes) as entry:
                while got < record.size and (chunk := stream.take(record.size - got)):
                    got += len(chunk)
                    entry.file.write(chunk)
        except OSError as error:
            _count_loss(inbox)
            yield f"{record.product_id} was not put in {inbox}: {error}"
            # The next product may fit, and otherwise it is counted too.
            while got < record.size and (chunk := stream.take(record.size - got)):
                got += len(chunk)
            continue
        if got < record.size:  # the daemon sees the same shortfall, and quarantines the entry
            yield f"{record.product_id}: cut off after {got} of {record.size} bytes (a pqact time-out, or -nodata?)"


def _copy_bytes(inbox: str, stream: _Input) -> None:
    """Nothing marks a product's end here. A pause publishes the entry, and only a product's start begins another."""
    while stream.peek(1):
        with _Entry(inbox) as entry:
            while chunk := stream.take():
                entry.file.write(chunk)
                if stream.pauses():
                    entry.publish()
                    if (head := stream.peek(40)).startswith(_STARTS) or head[36:] == b"LL  ":
                        break


def _copy_pipe(inbox: str) -> Iterator[str]:
    stream = _Input()
    if record_length(stream.peek(FIXED_PART.size)) is None:
        _copy_bytes(inbox, stream)
    else:
        yield from _copy_records(inbox, stream)


def _report(message: str, log: str | None) -> None:
    """Under ldmd standard error goes nowhere, so that alone would be silence."""
    line = f"nmqfeed-hook: {_printable(message)}"
    try:
        if log:
            with open(log, "a", encoding="utf-8") as file:
                file.write(f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {line}\n")
    except OSError:
        log = None
    if not log:
        import syslog

        syslog.openlog("nmqfeed-hook", syslog.LOG_PID, syslog.LOG_LOCAL0)  # LDM's own facility
        syslog.syslog(syslog.LOG_ERR, _printable(message))
    try:  # noqa: SIM105
        os.write(2, f"{line}\n".encode())
    except OSError:
        pass


def main(arguments: list[str]) -> int:
    options: dict[str, str] = {}
    words: list[str] = []
    remaining = iter(arguments)
    for argument in remaining:
        name, equals, value = argument.partition("=")
        if argument in ("-h", "--help"):
            print(__doc__)
            return 0
        if name in ("--inbox", "--log"):
            options[name] = value if equals else next(remaining, "")
        else:
            words.append(argument)
    inbox, log = options.get("--inbox"), options.get("--log")
    if not inbox or not (words == ["pipe"] or (words[:1] == ["file"] and words[1:])):
        _report(f"expected `--inbox DIR file PATH...` or `--inbox DIR pipe`, not `{' '.join(arguments)}`", log)
        return 2
    status = 0
    for path in words[1:] or [""]:
        try:
            if words[0] == "file":
                copy_file(inbox, path)
                continue
            for fault in _copy_pipe(inbox):
                _report(fault, log)
                status = 1
        except OSError as error:
            _count_loss(inbox)
            _report(f"{path or 'standard input'} was not put in {inbox}: {error}", log)
            status = 1
    return status
