"""What an antenna table says, and the frames that it may say it in."""

from dataclasses import dataclass, field

import erfa
import numpy as np

from chirpline.core.array import Calibration, Site

MAX_ANTENNAS = 4096


@dataclass(frozen=True, eq=False)
class Layout:
    """The content of an antenna table."""

    names: tuple[str, ...]
    positions_m: np.ndarray
    """East, north and up of `site`, or of the deployment's site if the file gives none: (antenna, 3)."""
    places: tuple[str, ...]
    """Where each antenna stands in the file, for messages: "line 7"."""
    site: Site | None = None
    dish_diameter_m: float | None = None
    calibration: Calibration = field(default_factory=Calibration)
    gives_height: bool = True
    """False if the file has only the site's latitude and longitude."""
    cables_removed_by: str = ""
    """The key, if any, which says that the telescope has taken out the cable delays."""
    tracked_by: str = ""
    """The same for the geometric delays, with their direction."""
    assumptions: tuple[str, ...] = ()
    """Sentences for `chirpline inspect`."""
    warnings: tuple[str, ...] = ()


def geodetic_to_itrf(latitude_deg: np.ndarray, longitude_deg: np.ndarray, height_m: np.ndarray) -> np.ndarray:
    return erfa.gd2gc(erfa.WGS84, np.radians(longitude_deg), np.radians(latitude_deg), height_m)


def on_earth(itrf_m: np.ndarray) -> np.ndarray:
    """Which of the vectors (..., 3) are as long as the Earth's radius."""
    return np.abs(np.linalg.norm(itrf_m, axis=-1) - 6.369e6) < 2e4


def site_among(itrf_m: np.ndarray) -> Site:
    """The point below or above the antennas' centroid that is at their mean height."""
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, itrf_m.mean(axis=0))
    return Site(float(np.degrees(latitude)), float(np.degrees(longitude)), float(heights_m(itrf_m).mean()))


def heights_m(itrf_m: np.ndarray) -> np.ndarray:
    return erfa.gc2gd(erfa.WGS84, itrf_m)[2]


def to_local(itrf_m: np.ndarray, site: Site) -> np.ndarray:
    origin_m, axes = _frame(site)
    return (itrf_m - origin_m) @ axes.T


def to_itrf(local_m: np.ndarray, site: Site) -> np.ndarray:
    origin_m, axes = _frame(site)
    return origin_m + local_m @ axes


def is_steep(itrf_m: np.ndarray) -> bool:
    """Whether the antennas are further from level ground than those of any real array."""
    extent_m = np.linalg.norm(np.ptp(itrf_m, axis=0))
    return bool(np.ptp(heights_m(itrf_m)) > max(20.0, 0.15 * extent_m))


def _frame(site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The site in ITRF, and its east, north and up as rows."""
    latitude, longitude = np.radians([site.latitude_deg, site.longitude_deg])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    up = np.array([*np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)]), np.sin(latitude)])
    return erfa.gd2gc(erfa.WGS84, longitude, latitude, site.height_m), np.array(
        [east, np.cross(up, east), up]
    )


def numbered_names(count: int) -> tuple[str, ...]:
    return tuple(f"ant{index:02d}" for index in range(count))
