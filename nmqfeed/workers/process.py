"""One worker process: how it is started, and the loop in which it answers pickled calls."""

import ctypes
import importlib
import os
import pickle
import select
import signal
import sqlite3
import sys
from contextlib import suppress
from typing import Any, NoReturn

ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}  # numpy would start a thread for each core, and none is used
_PR_SET_PDEATHSIG, _M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = 1, -1, -3
_PARENTS_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class WorkerDied(Exception):
    """The process crashed or was killed, or the function raised what it should not."""


class WorkerHung(WorkerDied):
    pass


def _serve(preload: str, nice: str, parent: str) -> NoReturn:
    """Calls come on descriptor 0, and answers go to descriptor 1."""
    try:
        for number in _PARENTS_SIGNALS:  # sent to the whole group, these are the parent's to act on
            signal.signal(number, signal.SIG_IGN)
        with suppress(AttributeError):
            libc = ctypes.CDLL(None)
            libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)  # even a hung worker must not outlive its parent
            # Keep freed blocks for reuse. Otherwise glibc returns each to the kernel, and faulting it in is slow.
            libc.mallopt(_M_MMAP_THRESHOLD, 1 << 22)
            libc.mallopt(_M_TRIM_THRESHOLD, 1 << 25)
        os.nice(int(nice))
        calls, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # what a library prints must not be taken for an answer
        if preload:
            importlib.import_module(preload)
        while os.getppid() == int(parent) and calls.peek(1):
            try:
                function, args, kwargs = pickle.load(calls)
                answer = pickle.dumps((True, function(*args, **kwargs)))
            except Exception as error:
                expected = isinstance(error, OSError | sqlite3.Error) or type(error).__module__.startswith("nmqfeed")
                answer = pickle.dumps((False, error if expected else WorkerDied(f"the worker failed ({error!r})")))
            answers.write(answer)
            answers.flush()
    finally:
        os._exit(1)


class Worker:
    """Linux kills the process when the thread that started it ends."""

    def __init__(self, preload: str, nice: int, *, fork: bool = False) -> None:
        """A fork is only safe in a process with one thread. It saves each worker the imports."""
        (their_calls, calls), (answers, their_answers) = os.pipe(), os.pipe()
        self._calls, self._answers = os.fdopen(calls, "wb", 0), os.fdopen(answers, "rb")
        self._status: int | None = None
        self._killed = False  # a signal takes a moment, in which the process must get no more work
        arguments = preload, str(nice), str(os.getpid())
        try:
            if not fork:
                start = f"import sys, {__name__} as worker; worker._serve(*sys.argv[1:])"
                command = [sys.executable, "-P", "-c", start, *arguments]
                redirect = [(os.POSIX_SPAWN_DUP2, their_calls, 0), (os.POSIX_SPAWN_DUP2, their_answers, 1)]
                environment = os.environ | ENVIRONMENT
                self._pid = os.posix_spawn(
                    command[0], command, environment, file_actions=redirect, setsigmask=_PARENTS_SIGNALS
                )
            elif pid := os.fork():
                self._pid = pid
            else:
                os.dup2(their_calls, 0)
                os.dup2(their_answers, 1)
                os.closerange(3, max(their_answers, 255) + 1)
                _serve(*arguments)
        finally:
            os.close(their_calls)
            os.close(their_answers)

    def _reap(self, options: int) -> None:
        if self._status is None and (ended := os.waitpid(self._pid, options))[0]:
            self._status = os.waitstatus_to_exitcode(ended[1])

    @property
    def alive(self) -> bool:
        self._reap(os.WNOHANG)
        return self._status is None and not self._killed

    def kill(self) -> None:
        self._killed = True
        if self._status is None:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        self._reap(0)
        self._answers.close()
        self._calls.close()

    def _wait(self, descriptor: int, event: int, timeout: float | None) -> None:
        (poll := select.poll()).register(descriptor, event)
        if not poll.poll(timeout and min(timeout * 1000, 2**31 - 1)):
            self.close()
            raise WorkerHung(f"the worker gave no answer in {timeout:g} s")

    def call(self, request: bytes, timeout: float | None) -> Any:
        try:
            for start in range(0, len(request), select.PIPE_BUF):  # so that a stopped worker cannot block the write
                self._wait(self._calls.fileno(), select.POLLOUT, timeout)
                self._calls.write(request[start : start + select.PIPE_BUF])
            self._wait(self._answers.fileno(), select.POLLIN, timeout)
            succeeded, result = pickle.load(self._answers)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            status = self._status or 0
            raise WorkerDied(
                f"the worker died ({signal.strsignal(-status) if status < 0 else f'status {status}'})"
            ) from None
        if succeeded:
            return result
        raise result
