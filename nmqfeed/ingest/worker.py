"""A process of `WorkerPool`: it reads pickled calls from standard input and answers on standard output."""

import ctypes
import importlib
import os
import pickle
import signal
import sqlite3
import sys

from nmqfeed.ingest.pool import WorkerDied

_PR_SET_PDEATHSIG = 1


def main(preload: str, nice: str, parent: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # sent to the whole group, these are the parent's to act on
    if sys.platform == "linux":  # even a hung worker must not outlive a parent that was killed
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != int(parent):
        return
    os.nice(int(nice))
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not be taken for an answer
    if preload:
        importlib.import_module(preload)
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, args, kwargs = pickle.load(sys.stdin.buffer)
        try:
            answer = pickle.dumps((True, function(*args, **kwargs)))
        except Exception as error:
            expected = isinstance(error, OSError | sqlite3.Error) or type(error).__module__.startswith("nmqfeed")
            answer = pickle.dumps((False, error if expected else WorkerDied(f"the worker failed ({error!r})")))
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    main(*sys.argv[1:])
