"""Pictures of a mosaic."""
