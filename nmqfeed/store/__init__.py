"""The data folder: archive, quarantine, ledger and retention. Files come first; the ledger can be rebuilt from them."""
