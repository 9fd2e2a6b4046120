"""The `[telescope]` table, and the array that it describes."""

from pathlib import Path

import numpy as np
from pydantic import Field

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
    antennas: str
    """The antenna table's file."""


def load_array(options: TelescopeOptions, folder: Path) -> Array:
    rows = np.loadtxt(folder / options.antennas, str, delimiter=",", skiprows=1, ndmin=2)
    site = Site(options.latitude_deg, options.longitude_deg, options.height_m)
    return Array(site, tuple(map(str, rows[:, 0])), rows[:, 1:4].astype(float), options.dish_diameter_m)
