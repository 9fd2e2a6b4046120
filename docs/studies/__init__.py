"""Regenerates the tables and figures of docs/comparison.md: `python -m docs.studies`."""
