"""Take back rows of `milestones`, so that their cycles are announced again. `outbox.first_time` adds the rows."""

from nmqfeed.store.ledger.connection import Ledger


def final_cycles(ledger: Ledger, feed: str, *, after: float) -> list[int]:
    """The cycles that have been announced as final."""
    sql = "SELECT cycle FROM milestones WHERE feed = ? AND event = 'cycle_final' AND cycle > ?"
    return [cycle for (cycle,) in ledger.execute(sql, feed, after)]


def forget_final(ledger: Ledger, feed: str, cycle: int) -> None:
    ledger.execute("DELETE FROM milestones WHERE feed = ? AND event = 'cycle_final' AND cycle = ?", feed, cycle)
