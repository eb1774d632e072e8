"""Completeness, lateness and radars, as pure functions of what is expected, what arrived, and a time."""
