"""Benchmarks: each part beside its peer, in one run on one core."""
