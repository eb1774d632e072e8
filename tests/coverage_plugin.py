"""For `make coverage`: workers end by SIGKILL, so each must save what it has measured between calls."""

import os
from contextlib import suppress

import coverage


def coverage_init(registry, options):
    getppid = os.getppid

    def save_and_getppid():
        """A worker looks for its parent before each call, and nothing else does."""
        if measuring := coverage.Coverage.current():
            with suppress(coverage.CoverageException, OSError):  # some tests make a worker's writes fail
                measuring.save()
        return getppid()

    os.getppid = save_and_getppid
