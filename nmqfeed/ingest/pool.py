"""Worker processes. Unlike ProcessPoolExecutor, this one survives a worker's death and can end one that hangs."""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # numpy would start a thread for each core, and none is used
    # Keep freed blocks for reuse. Otherwise glibc hands each back to the kernel, and faulting it in again is slow.
    "MALLOC_MMAP_THRESHOLD_": str(1 << 22),
    "MALLOC_TRIM_THRESHOLD_": str(1 << 25),
}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerDied(Exception):
    """The process crashed or was killed, or the function raised what it should not."""


class WorkerHung(WorkerDied):
    pass


class WorkerPool(Executor):
    """With `preload` the workers start at once and import that module; without, each starts when it is first needed."""

    def __init__(self, size: int, timeout: float | None = None, *, preload: str = "", nice: int = 0) -> None:
        self.size, self.timeout = size, timeout
        self._arguments = [preload, str(nice), str(os.getpid())]
        self._tasks: queue.SimpleQueue[tuple[Future[Any], bytes] | None] = queue.SimpleQueue()
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._closing = False
        self._threads = [threading.Thread(target=self._tend, args=(bool(preload),), daemon=True) for _ in range(size)]
        for thread in self._threads:
            thread.start()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        self._tasks.put((future, pickle.dumps((fn, args, kwargs))))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Ends the work in hand too: workers only write to scratch files."""
        self._closing = True
        for _ in self._threads:
            self._tasks.put(None)
        for process in list(self._processes):
            process.kill()
        for thread in self._threads if wait else ():
            thread.join(timeout=2)

    def _start(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-P", "-m", "nmqfeed.ingest.worker", *self._arguments]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=_ENVIRONMENT | dict(os.environ)
        )
        self._processes.add(process)
        return process

    def _end(self, process: subprocess.Popen[bytes]) -> None:
        process.kill()
        with suppress(OSError), process:  # closes the pipes and waits
            self._processes.discard(process)

    def _tend(self, eager: bool) -> None:
        """Each worker belongs to the thread that started it, and Linux kills it when that thread ends."""
        process = None
        with suppress(OSError):
            process = self._start() if eager else None
        while task := self._tasks.get():
            future, request = task
            if self._closing:
                future.cancel()
            if not future.set_running_or_notify_cancel():
                continue
            try:
                if process and process.poll() is not None:  # it died idle, which is no file's fault
                    self._end(process)
                    process = None
                process = process or self._start()
                future.set_result(self._call(process, request))
            except Exception as error:
                future.set_exception(error)
        if process:
            self._end(process)

    def _call(self, process: subprocess.Popen[bytes], request: bytes) -> Any:
        assert process.stdin and process.stdout
        hung = threading.Event()

        def give_up() -> None:
            hung.set()
            process.kill()

        timer = threading.Timer(self.timeout or 0, give_up)
        timer.daemon = True
        if self.timeout:
            timer.start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            succeeded, result = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self._end(process)
            if hung.is_set():
                raise WorkerHung(f"the worker gave no answer in {self.timeout:g} s") from None
            status = process.returncode
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise WorkerDied(f"the worker died ({cause})") from None
        finally:
            timer.cancel()
        if succeeded:
            return result
        raise result
