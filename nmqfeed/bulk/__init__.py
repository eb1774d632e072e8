"""Work on many files: a pure function for each on an executor, and one process that writes the ledger."""
