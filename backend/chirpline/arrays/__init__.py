"""Antenna tables and calibration files."""
