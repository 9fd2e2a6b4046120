"""Reads the tiles of an MWA metafits file."""

import io
import warnings
from typing import Any

import numpy as np

from chirpline.arrays.layout import Layout
from chirpline.core.array import Calibration, Site
from chirpline.core.errors import InputError
from chirpline.sky import LIGHT_M_PER_S

MWA_CENTRE = Site(-26.70331940, 116.67081524, 377.827)  # the origin of East and North, which the file omits
TILE_M = 4.4
_COAX_SLOWNESS = 1.204  # electrical over physical length
_TEXTS = ("TileName", "Pol", "Length")
_COLUMNS = (*_TEXTS, "Antenna", "Flag", "East", "North", "Height")
_DELAY_CENTRES = ("", "the zenith", "the tiles' pointing (AZIMUTH, ALTITUDE)", "the tracked phase centre")
_ASSUMPTIONS = (
    "It is read as an MWA metafits file, with the tiles in the order of the column Antenna.",
    f"The origin is the MWA's centre, and a tile is {TILE_M} m wide.",
    "Gains, Calib_Delay and Calib_Gains are not applied, and the first QUACKTIM seconds are not masked.",
)


def read_metafits(raw: bytes) -> Layout:
    """The tiles in the order of the Antenna column, with polarisations X and Y."""
    header, tiles = _contents(raw)
    cables, geometry = _mode(header, "CABLEDEL", 2), _mode(header, "GEODEL", 3)
    order = np.lexsort((tiles["Pol"], tiles["Antenna"]))
    paired = len(order) and len(order) % 2 == 0 and (tiles["Pol"][order].reshape(-1, 2) == ["X", "Y"]).all()
    rows = order.reshape(-1, 2) if paired else None
    if rows is None or np.ptp(tiles["Antenna"][rows], axis=1).any():
        raise InputError("TILEDATA does not have one X and one Y row for each tile. Fetch the file again.")
    first = rows[:, 0]
    positions_m = np.column_stack([tiles[axis][first] for axis in ("East", "North", "Height")])
    positions_m[:, 2] -= MWA_CENTRE.height_m
    lengths_m = np.array([_electrical_m(str(text), row) for row, text in enumerate(tiles["Length"], 1)])
    return Layout(
        names=tuple(map(str, tiles["TileName"][first])),
        positions_m=positions_m,
        places=tuple(f"row {row + 1}" for row in first),
        site=MWA_CENTRE,
        dish_diameter_m=TILE_M,
        calibration=Calibration(delays_s=lengths_m[rows] / LIGHT_M_PER_S, flagged=tiles["Flag"][rows] != 0),
        cables_removed_by=f"CABLEDEL = {cables}" if cables else "",
        tracked_by=f"GEODEL = {geometry}, towards {_DELAY_CENTRES[geometry]}" if geometry else "",
        assumptions=_ASSUMPTIONS,
    )


def _contents(raw: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(raw)) as file:
            table = file["TILEDATA"]
            if table.size > len(raw) or not 0 < table.header["TFIELDS"] < 1000:
                raise ValueError("it is larger than the file")
            header = {key: file[0].header.get(key) for key in ("CABLEDEL", "GEODEL")}
            cells = {name: np.array(table.data[name]).reshape(len(table.data)) for name in _COLUMNS}
            return header, {
                name: np.char.strip(column.astype(str)) if name in _TEXTS else column.astype(float)
                for name, column in cells.items()
            }
    except Exception as error:  # astropy has many ways to fail on a damaged header
        raise InputError(
            f"it is FITS, but has no whole TILEDATA table ({error}). Give an MWA metafits file, or CSV."
        ) from error


def _mode(header: dict[str, Any], key: str, highest: int) -> int:
    text = str(header[key] or 0).strip().replace("True", "1").removesuffix(".0")
    if text not in map(str, range(highest + 1)):
        raise InputError(f"{key} is {text!r:.40}, but only 0 to {highest} have a meaning. Correct it.")
    return int(text)


def _electrical_m(length: str, row: int) -> float:
    try:
        metres = float(length[3:]) if length.startswith("EL_") else float(length) * _COAX_SLOWNESS
    except ValueError:
        metres = np.nan
    if not np.isfinite(metres):
        raise InputError(f"row {row}: Length {length!r} is not a cable's length. Correct it.")
    return metres
