"""Prometheus metrics and health.

To add a metric: one that is read at each scrape is a row of `gauges.GAUGES`, and one that counts what happens belongs
to `metrics.Metrics`. Either also needs its line in docs/monitoring.md.
"""
