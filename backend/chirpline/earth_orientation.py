"""UT1 - UTC and polar motion, from the IERS table that is installed with astropy. Nothing is downloaded."""

import logging
import os
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import astropy_iers_data
import numpy as np

from chirpline.core.errors import RunError

_CURE = "Run `pip install --upgrade --force-reinstall astropy-iers-data`."


def earth_orientation(mjd: float) -> np.ndarray:
    """UT1 - UTC in seconds, and the pole's x and y in radians. Outside the table, those of its nearer end."""
    day, fraction = divmod(mjd, 1)
    start, change = _on_day(int(day))
    return start + fraction * change


@cache
def _on_day(day: int) -> tuple[np.ndarray, np.ndarray]:
    """The values at the start of a day, and their change during it."""
    days, *columns = _table()
    if not days[0] <= day <= days[-1]:
        logging.getLogger("chirpline").warning(
            f"The table of the Earth's orientation covers only MJD {days[0]:.0f} to {days[-1]:.0f}, so "
            f"positions may be up to 30 arcseconds off. {_CURE if day > days[-1] else 'Check the date.'}"
        )
    start, end = np.transpose([np.interp([day, day + 1], days, column) for column in columns])
    return start, end - start - np.round(end - start)  # a leap second comes at the day's very end


@cache
def _table() -> np.ndarray:
    """Rows of MJD and the three values. astropy takes a second to read them, so a copy is kept on disk."""
    source = Path(astropy_iers_data.IERS_A_FILE)
    try:
        edition = f"{source} {source.stat().st_size} {source.stat().st_mtime_ns}"
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
        copy = folder / "chirpline" / "earth-orientation.npz"
        damage = (OSError, EOFError, ValueError, LookupError, zipfile.BadZipFile)
        with suppress(*damage), copy.open("rb") as file, np.load(file) as saved:
            if saved["edition"] == edition:
                return saved["table"]
        table = _read(source)
    except Exception as error:
        raise RunError(f"Cannot read the Earth's orientation from {source}: {error}. {_CURE}") from error
    with suppress(OSError):  # without a copy, every run reads the table itself
        copy.parent.mkdir(parents=True, exist_ok=True)
        np.savez(copy, edition=edition, table=table)  # a reader finds a torn file by its checksum
    return table


def _read(source: Path) -> np.ndarray:
    from astropy.utils.iers import IERS_A

    rows = IERS_A.read(str(source))
    units = {"MJD": "d", "UT1_UTC": "s", "PM_x": "rad", "PM_y": "rad"}
    table = np.array([rows[name].to_value(unit) for name, unit in units.items()])
    if not np.isfinite(table).all():
        raise ValueError("some of its values are missing")
    return table
