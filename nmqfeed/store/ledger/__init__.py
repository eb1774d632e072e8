"""The SQLite ledger: the connection, the schema, and a module for each group of tables."""
