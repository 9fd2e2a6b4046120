"""Gain tables made with pyuvdata alone. A test that imports this is skipped without the extra."""

import numpy as np
import pytest
from astropy.coordinates import EarthLocation

from chirpline.arrays import using_pyuvdata

pyuvdata = pytest.importorskip("pyuvdata", reason="it needs the uvdata extra: run `make test-uvdata`")

START_JD = 2460735.5  # of the scene
NAMES = [f"ant{index:02d}" for index in range(8)]


@pytest.fixture(autouse=True)
def offline():
    with using_pyuvdata("this test"):
        yield


def new_table(names=NAMES, times_s=(0.0,), jones=(-5, -6), convention="divide", **keys):
    """Gains of 1, or delays of 0. The antennas' numbers are not their places in the array."""
    telescope = pyuvdata.Telescope.new(
        name="test",
        instrument="test",
        location=EarthLocation.from_geodetic(-107, 34, 2000),
        antenna_positions=np.random.default_rng(0).uniform(-100, 100, (len(names), 3)),
        antenna_names=list(names),
        antenna_numbers=2 * np.arange(len(names)) + 1,
        x_orientation="east",
        feeds=["x", "y"],
        mount_type="alt-az",
        update_from_known=False,
    )
    times_jd = START_JD + np.array(times_s) / 86400
    return pyuvdata.UVCal.new(
        telescope=telescope,
        cal_style="redundant",
        gain_convention=convention,
        jones_array=np.array(jones),
        integration_time=1.0,
        empty=True,
        update_telescope_from_known=False,
        **{"time_range" if times_jd.ndim == 2 else "time_array": times_jd},
        **{"cal_type": "gain"} | keys,
    )


def random_phases(table, seed=1):
    table.gain_array = np.exp(2j * np.pi * np.random.default_rng(seed).random(table.gain_array.shape))
    return table


def saved(table, path):
    """In the format that the suffix names, or as a CASA table."""
    if path.suffix not in (".calh5", ".calfits"):
        pytest.importorskip("casacore")
    {".calh5": table.write_calh5, ".calfits": table.write_calfits}.get(path.suffix, table.write_ms_cal)(
        str(path)
    )
    return str(path)
