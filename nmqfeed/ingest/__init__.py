"""The path from a file to a commit: watch, examine in a worker process, commit in one place."""
