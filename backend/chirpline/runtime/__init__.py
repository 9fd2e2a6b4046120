"""Runs a graph across processes."""
