"""Bytes to a header and blocks of cells, and back. One module for each format, listed in `registry`."""
