"""A simulated feed: synthetic storms, and the mishaps of a real one."""
