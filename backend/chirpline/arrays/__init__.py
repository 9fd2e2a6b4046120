"""Antenna tables and calibration files."""

from chirpline.arrays.calibration import write_calibration
from chirpline.arrays.tables import TableFacts, describe_table
from chirpline.arrays.uvdata import using_pyuvdata

__all__ = ["TableFacts", "describe_table", "using_pyuvdata", "write_calibration"]
