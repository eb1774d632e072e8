import os
import time

import pytest

from nmqfeed.ingest.pool import WorkerDied, WorkerHung, WorkerPool


def test_a_worker_that_dies_hangs_or_fails_is_replaced():
    with WorkerPool(1, timeout=20) as pool:
        first = pool.submit(os.getpid).result()
        with pytest.raises(FileNotFoundError):
            pool.submit(os.stat, "/no/such/file").result()
        with pytest.raises(WorkerDied, match="ValueError"):
            pool.submit(int, "a bug").result()
        assert pool.submit(print, "chatter").result() is None
        assert pool.submit(len, bytes(300_000)).result() == 300_000
        assert pool.submit(os.getpid).result() == first
        with pytest.raises(WorkerDied, match="status 3"):
            pool.submit(os._exit, 3).result()
        pool.timeout = 0.5
        with pytest.raises(WorkerHung):
            pool.submit(time.sleep, 60).result()
        pool.timeout = 20
        last = pool.submit(os.getpid).result()
    assert last != first and not os.path.exists(f"/proc/{last}")
