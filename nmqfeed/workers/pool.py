"""Worker processes. Unlike ProcessPoolExecutor, this pool survives a worker's death and can end one that hangs."""

import importlib
import os
import pickle
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

from nmqfeed.workers.process import ENVIRONMENT, Worker, WorkerDied, WorkerHung

__all__ = ["WorkerDied", "WorkerHung", "WorkerPool", "cores"]

P = ParamSpec("P")
T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerPool(Executor):
    """With `preload` the workers start at once, with that module imported; without, each when it is first needed."""

    def __init__(self, size: int, timeout: float | None = None, *, preload: str = "", nice: int = 0) -> None:
        self.size, self.timeout, self._preload, self._nice = size, timeout, preload, nice
        self._tasks: queue.SimpleQueue[tuple[Future[Any], bytes] | None] = queue.SimpleQueue()
        self._closing = False
        self._workers: list[Worker | None] = [None] * size
        self._running: dict[Future[Any], Worker] = {}
        self._running_lock = threading.Lock()  # so that `abandon` cannot hit a worker's next call
        if preload and threading.active_count() == 1:
            os.environ.update(ENVIRONMENT)
            importlib.import_module(preload)
            self._workers = [Worker(preload, nice, fork=True) for _ in range(size)]
        self._threads = [threading.Thread(target=self._tend, args=(slot,), daemon=True) for slot in range(size)]
        for thread in self._threads:
            thread.start()

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        self._tasks.put((future, pickle.dumps((fn, args, kwargs))))
        return future

    def abandon(self, future: Future[Any]) -> None:
        """End a call whose answer nobody wants, even one that has begun. Its worker is replaced."""
        future.cancel()
        with self._running_lock:
            if future in self._running:
                self._running[future].kill()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Ends the work in hand too: workers write only to scratch files."""
        self._closing = True
        for worker in self._workers:
            self._tasks.put(None)
            if worker:
                worker.kill()
        for thread in self._threads if wait else ():
            thread.join(timeout=2)

    def _worker(self, slot: int) -> Worker:
        """One that died while it was idle is replaced here, since that is no file's fault."""
        if (worker := self._workers[slot]) is None or not worker.alive:
            if worker:
                worker.close()
            worker = self._workers[slot] = Worker(self._preload, self._nice)
        return worker

    def _call(self, worker: Worker, future: Future[Any], request: bytes) -> Any:
        with self._running_lock:
            self._running[future] = worker
        try:
            return worker.call(request, self.timeout)
        finally:
            with self._running_lock:
                del self._running[future]

    def _tend(self, slot: int) -> None:
        if self._preload:
            with suppress(OSError):
                self._worker(slot)
        while task := self._tasks.get():
            future, request = task
            if self._closing:
                future.cancel()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._call(self._worker(slot), future, request))
                except Exception as error:
                    future.set_exception(error)
        if worker := self._workers[slot]:
            worker.close()
