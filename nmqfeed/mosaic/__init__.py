"""Stitch, derive and render: arrays in, arrays out."""
