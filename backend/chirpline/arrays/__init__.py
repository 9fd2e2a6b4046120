"""Antenna tables and calibration files."""

from chirpline.arrays.calibration import write_calibration
from chirpline.arrays.tables import TableFacts, describe_table

__all__ = ["TableFacts", "describe_table", "write_calibration"]
