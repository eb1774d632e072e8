"""The data folder: archive, quarantine, ledger and retention. Files come first; the ledger can be rebuilt from them.

- Adding a file: `staging` and `intent` hold it, `decision` says what it means, and `archive` or `quarantine` takes it.
- Deleting files: `retention` names them, `allowance` limits the daemon, `deletion` does it, `retention_text` explains.
- Faults: `disks` notices a missing mount, `ledger_keeper` a lost ledger, and `clock_repair` undoes a wrong clock.
"""
