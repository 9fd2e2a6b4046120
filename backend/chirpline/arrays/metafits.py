"""Reads the tiles of an MWA metafits file."""

import io
import warnings

import numpy as np

from chirpline.arrays.layout import Layout
from chirpline.core.array import Calibration, Site
from chirpline.core.errors import InputError
from chirpline.sky import LIGHT_M_PER_S

MWA_CENTRE = Site(-26.70331940, 116.67081524, 377.827)  # the origin of East and North, which the file omits
TILE_M = 4.4
_COAX_SLOWNESS = 1.204  # electrical over physical length
_COLUMNS = ("Antenna", "TileName", "Pol", "Flag", "Length", "East", "North", "Height")


def read_metafits(raw: bytes) -> Layout:
    """The tiles in the order of the Antenna column, with polarisations X and Y."""
    tiles = _tile_columns(raw)
    order = np.lexsort((tiles["Pol"], tiles["Antenna"]))
    paired = len(order) and len(order) % 2 == 0 and (tiles["Pol"][order].reshape(-1, 2) == ["X", "Y"]).all()
    rows = order.reshape(-1, 2) if paired else None
    if rows is None or np.ptp(tiles["Antenna"][rows], axis=1).any():
        raise InputError("TILEDATA does not have one X and one Y row for each tile. Fetch the file again.")
    first = rows[:, 0]
    positions_m = np.column_stack([tiles[axis][first] for axis in ("East", "North", "Height")]).astype(float)
    positions_m[:, 2] -= MWA_CENTRE.height_m
    lengths_m = np.array([_electrical_m(str(text), row) for row, text in enumerate(tiles["Length"], 1)])
    return Layout(
        names=tuple(map(str, tiles["TileName"][first])),
        positions_m=positions_m,
        places=tuple(f"row {row + 1}" for row in first),
        site=MWA_CENTRE,
        dish_diameter_m=TILE_M,
        calibration=Calibration(delays_s=lengths_m[rows] / LIGHT_M_PER_S, flagged=tiles["Flag"][rows] != 0),
    )


def _tile_columns(raw: bytes) -> dict[str, np.ndarray]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(raw)) as file:
            columns = {name: np.array(file["TILEDATA"].data[name]) for name in _COLUMNS}
    except (OSError, KeyError, ValueError, TypeError, IndexError, fits.VerifyError) as error:
        raise InputError(
            f"it is FITS, but has no whole TILEDATA table ({error}). Give an MWA metafits file, or CSV."
        ) from error
    return columns | {
        name: np.char.strip(columns[name].astype(str)) for name in ("TileName", "Pol", "Length")
    }


def _electrical_m(length: str, row: int) -> float:
    try:
        metres = float(length[3:]) if length.startswith("EL_") else float(length) * _COAX_SLOWNESS
    except ValueError:
        metres = np.nan
    if not np.isfinite(metres):
        raise InputError(f"row {row}: Length {length!r} is not a cable's length. Correct it.")
    return metres
