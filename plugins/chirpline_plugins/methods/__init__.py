"""The search methods, a folder each. None imports another."""
