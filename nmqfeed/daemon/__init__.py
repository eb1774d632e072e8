"""The service: it starts and owns every task, and answers to signals and to systemd."""

from nmqfeed.daemon.service import run

__all__ = ["run"]
