"""Correlates a recording in floating point, to image it and to calibrate on it."""
