"""The `[telescope]` table, and the array that it describes."""

from pathlib import Path

import numpy as np
from pydantic import Field

from chirpline.arrays.generated import GeneratedLayout, generate
from chirpline.core.array import Array, Site
from chirpline.core.options import Options


class TelescopeOptions(Options):
    """The `[telescope]` table."""

    name: str = "telescope"
    """A name for outputs."""
    latitude_deg: float = Field(ge=-90, le=90)
    """Geodetic latitude of the array's origin."""
    longitude_deg: float = Field(ge=-360, le=360)
    """Longitude of the array's origin, positive to the east."""
    height_m: float = 0.0
    """Height of the array's origin above the WGS84 ellipsoid."""
    dish_diameter_m: float = Field(gt=0)
    """Sets the primary beam."""
    antennas: str | GeneratedLayout
    """The antenna table's file."""


def load_array(options: TelescopeOptions, folder: Path) -> Array:
    site = Site(options.latitude_deg, options.longitude_deg, options.height_m)
    if isinstance(options.antennas, GeneratedLayout):
        names = tuple(f"ant{index:02d}" for index in range(options.antennas.count))
        return Array(
            site, names, generate(options.antennas, options.dish_diameter_m), options.dish_diameter_m
        )
    rows = np.loadtxt(folder / options.antennas, str, delimiter=",", skiprows=1, ndmin=2)
    return Array(site, tuple(map(str, rows[:, 0])), rows[:, 1:4].astype(float), options.dish_diameter_m)
