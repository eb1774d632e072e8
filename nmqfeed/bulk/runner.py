"""Run calls on local worker processes or on a Dask cluster, a bounded number at a time."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack
from typing import Any, Protocol, Self, TypeVar

from nmqfeed.ingest.task import STRIKES
from nmqfeed.workers.pool import WorkerDied, WorkerPool

K = TypeVar("K")
T = TypeVar("T")
_TASKS_PER_WORKER = 24  # enough 2-D files to keep the others busy behind one 3-D file

_local = threading.local()


class ClusterError(Exception):
    pass


class Progress(Protocol):
    def expect(self, total: Callable[[], int]) -> None:
        """`total` may be slow; it is called in another thread, if at all."""

    def advance(self, count: int = 1) -> None: ...

    def say(self, line: str) -> None: ...


def _isolated(timeout: float | None, function: Callable[..., T], *args: Any) -> T:
    """On a Dask worker, still run in a process of our own: netCDF is not thread-safe, and a decoder can hang."""
    if not hasattr(_local, "pool"):
        _local.pool = WorkerPool(1)
    pool: WorkerPool = _local.pool
    pool.timeout = timeout
    return pool.submit(function, *args).result()


class Runner:
    def __init__(
        self, workers: int, scheduler: str | None = None, *, timeout: float | None = None, preload: str = ""
    ) -> None:
        self._stack, self._timeout, self._remote = ExitStack(), timeout, scheduler is not None
        self._executor: Executor
        if scheduler is None:
            self._executor = WorkerPool(workers, timeout, preload=preload)
            self._stack.callback(self._executor.shutdown)
        else:
            try:
                from distributed import Client

                client: Any = self._stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))  # type: ignore[no-untyped-call]
            except ImportError:
                raise ClusterError("--scheduler needs Dask: install nmqfeed with the extra [dask]") from None
            except (OSError, ValueError) as error:
                raise ClusterError(f"the Dask scheduler at {scheduler} cannot be reached: {error}") from None
            self._executor, workers = client.get_executor(pure=False), max(1, sum(client.nthreads().values()))
        self.window = _TASKS_PER_WORKER * workers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _submit(self, function: Callable[[K], T], item: K) -> Future[T]:
        if self._remote:
            return self._executor.submit(_isolated, self._timeout, function, item)
        return self._executor.submit(function, item)

    def _result(self, function: Callable[[K], T], item: K, future: Future[T]) -> T | Exception:
        for strike in range(1, STRIKES + 1):
            try:
                return future.result()
            except WorkerDied as error:
                if strike == STRIKES:
                    return error
                future = self._submit(function, item)
            except Exception as error:
                return error
        raise AssertionError

    def call(self, function: Callable[[K], T], item: K) -> T | Exception:
        return self._result(function, item, self._submit(function, item))

    def map(self, function: Callable[[K], T], items: Iterable[K]) -> Iterator[tuple[K, T | Exception]]:
        """Each item with its result, or with what went wrong, in order."""
        pending: deque[tuple[K, Future[T]]] = deque()
        for item in items:
            pending.append((item, self._submit(function, item)))
            while pending and (len(pending) >= self.window or pending[0][1].done()):
                yield pending[0][0], self._result(function, *pending.popleft())
        while pending:
            yield pending[0][0], self._result(function, *pending.popleft())
