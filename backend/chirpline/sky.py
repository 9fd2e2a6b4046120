"""Directions on the sky. Vectors are (east, north, up); azimuth runs from north through east.

There is no refraction.
"""

import erfa
import numpy as np

from chirpline.core.array import Pointing, Site
from chirpline.core.errors import InputError
from chirpline.core.options import SearchOptions
from chirpline.core.stream import Stream
from chirpline.earth_orientation import earth_orientation

__all__ = [
    "EARTH_RAD_PER_S", "LIGHT_M_PER_S", "angles_deg", "baselines_s", "direction", "field_axes",
    "field_radius", "from_icrs", "leads_s", "separation_deg", "to_icrs", "unit_vector", "with_depth",
]  # fmt: skip

LIGHT_M_PER_S = 299_792_458.0
EARTH_RAD_PER_S = 7.292115e-5
_PRIMARY_BEAM_RADIUS = 0.585  # in lambda / D
_WIDEST_DEFAULT_RADIUS_DEG = 70.0


def unit_vector(az_deg: float, el_deg: float) -> np.ndarray:
    az, el = np.radians([az_deg, el_deg])
    return np.array([np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)])


def angles_deg(vector: np.ndarray) -> tuple[float, float]:
    """The azimuth and elevation of a vector."""
    east, north, up = vector
    return float(np.degrees(np.arctan2(east, north)) % 360), float(
        np.degrees(np.arctan2(up, np.hypot(east, north)))
    )


def separation_deg(first: tuple[float, float], second: tuple[float, float]) -> float:
    """The angle between two (longitude, latitude) pairs in degrees, in any one frame."""
    return float(np.degrees(erfa.seps(*np.radians([*first, *second]))))


def from_icrs(ra_deg: float, dec_deg: float, site: Site, mjd: float) -> tuple[float, float]:
    """The azimuth and elevation of an ICRS position."""
    az, zenith, *_ = erfa.ufunc.atco13(*np.radians([ra_deg, dec_deg]), 0, 0, 0, 0, *_observer(site, mjd))
    return float(np.degrees(az)), float(90 - np.degrees(zenith))


def to_icrs(az_deg: float, el_deg: float, site: Site, mjd: float) -> tuple[float, float]:
    """The ICRS right ascension and declination of a horizontal position."""
    ra, dec, _ = erfa.ufunc.atoc13(b"A", *np.radians([az_deg, 90 - el_deg]), *_observer(site, mjd))
    return float(np.degrees(ra) % 360), float(np.degrees(dec))


def field_axes(stream: Stream, time_s: float) -> np.ndarray:
    """Three unit vectors as rows: two across the field, and the pointing.

    For a fixed pointing they run towards rising azimuth and towards the zenith. For a tracked one they run
    west and north on the sky, so a source keeps its offset however long the run lasts.
    """
    if stream.array is None or stream.pointing is None:
        raise ValueError("the stream has no array and pointing")
    centre, along = _centre_and_along(stream.pointing, stream.array.site, stream.mjd(time_s))
    along -= (along @ centre) * centre
    along /= np.linalg.norm(along)
    return np.array([np.cross(centre, along), along, centre])


def with_depth(offsets: np.ndarray) -> np.ndarray:
    """Direction cosines (..., 2) as (l, m, n - 1): a direction less the pointing, along `field_axes`."""
    offsets = np.asarray(offsets, np.float64)
    depth = np.sqrt(np.maximum(1 - (offsets**2).sum(axis=-1, keepdims=True), 0)) - 1
    return np.concatenate([offsets, depth], axis=-1)


def direction(stream: Stream, time_s: float, offset: tuple[float, float] = (0.0, 0.0)) -> np.ndarray:
    """The unit vector at an offset, in direction cosines, from the pointing."""
    axes = field_axes(stream, time_s)
    return axes[2] + with_depth(np.array(offset)) @ axes


def leads_s(stream: Stream, time_s: float, directions: np.ndarray) -> np.ndarray:
    """How much earlier than at the origin waves from unit vectors (..., 3) are in the source's voltages.

    The result is (..., antenna). It leaves out the delays that the telescope has tracked.
    """
    assert stream.array is not None
    if centre := stream.array.delay_centre:
        directions = directions - _centre_and_along(centre, stream.array.site, stream.mjd(time_s))[0]
    return directions @ stream.array.positions_m.T / LIGHT_M_PER_S


def baselines_s(stream: Stream, time_s: float) -> np.ndarray:
    """Each baseline's (u, v, w) in light-seconds.

    Phased to the pointing, a source's visibility is exp(2 pi j nu baselines_s @ with_depth(offset)).
    """
    axes = field_axes(stream, time_s)
    assert stream.array is not None
    return stream.array.baselines_m @ axes.T / LIGHT_M_PER_S


def field_radius(stream: Stream, search: SearchOptions) -> float:
    """The sine of the searched field's radius."""
    if search.radius_deg is not None:
        return float(np.sin(np.radians(search.radius_deg)))
    if stream.array is None:
        raise ValueError("the stream has no array")
    if not stream.array.dish_diameter_m > 0:
        raise InputError(
            "The visibilities do not give the dish diameter, which sets the field. Give search.radius_deg "
            "(--radius-deg) or telescope.dish_diameter_m."
        )
    radians = _PRIMARY_BEAM_RADIUS * LIGHT_M_PER_S / stream.band.centre_hz / stream.array.dish_diameter_m
    return float(np.sin(min(radians, np.radians(_WIDEST_DEFAULT_RADIUS_DEG))))


def _centre_and_along(pointing: Pointing, site: Site, mjd: float) -> tuple[np.ndarray, np.ndarray]:
    """The pointing's unit vector, and one a little towards higher latitude in the pointing's own frame."""
    longitude, latitude = pointing.longitude_deg, pointing.latitude_deg
    if not pointing.tracked:
        return unit_vector(longitude, latitude), unit_vector(longitude, latitude + 90)
    centre, north = (unit_vector(*from_icrs(longitude, latitude + step, site, mjd)) for step in (0, 1))
    return centre, north


def _observer(site: Site, mjd: float) -> tuple[float, ...]:
    """The arguments of ERFA's observed-place routines, from the date on. Zero pressure: no refraction."""
    ut1_utc_s, pole_x_rad, pole_y_rad = earth_orientation(mjd)
    longitude, latitude = np.radians([site.longitude_deg, site.latitude_deg])
    # Our days all have 86400 s, but ERFA's fraction counts 86401 on one that ends in a leap second.
    day, fraction = divmod(mjd, 1)
    minutes, seconds = divmod(fraction * 86_400, 60)
    date = erfa.ufunc.jd2cal(2_400_000.5, day)[:3]
    *utc, _ = erfa.ufunc.dtf2d(b"UTC", *date, *divmod(int(minutes), 60), seconds)
    return *utc, ut1_utc_s, longitude, latitude, site.height_m, pole_x_rad, pole_y_rad, 0, 0, 0, 1
