"""Directions near a candidate, and the delays that they give."""

import numpy as np

from chirpline import Context, VoltageStream, sky


class Geometry:
    """Offsets are direction cosines from the pointing at `epoch_s`. The source then turns with the sky."""

    def __init__(self, stream: VoltageStream, context: Context, epoch_s: float) -> None:
        self.stream, self._epoch_s = stream, epoch_s
        self._axes = sky.field_axes(stream, epoch_s)
        self._pole = sky.unit_vector(0, stream.array.site.latitude_deg)
        self.field_radius = sky.field_radius(stream, context.search)

    def direction(self, offset: np.ndarray, time_s: float | None = None) -> np.ndarray:
        """Unit vectors (..., 3) for offsets (..., 2)."""
        vector = self._axes[2] + sky.with_depth(offset) @ self._axes
        if time_s is None:
            return vector
        angle = -sky.EARTH_RAD_PER_S * (time_s - self._epoch_s)
        along = (vector @ self._pole)[..., None] * self._pole
        return along + (vector - along) * np.cos(angle) + np.cross(self._pole, vector) * np.sin(angle)

    def leads_s(self, offset: np.ndarray) -> np.ndarray:
        """How much earlier than the origin each antenna gets the wave: (..., antenna)."""
        return self.direction(offset) @ self.stream.array.positions_m.T / sky.LIGHT_M_PER_S

    def steering(self, centre: np.ndarray, offsets: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
        """Weights (frequency, offset, antenna) that move a beam from `centre` to each of `offsets`."""
        leads_s = self.leads_s(offsets) - self.leads_s(centre)
        return np.exp(-2j * np.pi * frequencies_hz[:, None, None] * leads_s)

    def curvature(self, offset: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The matrix K for which a beam that is off by a small d loses the share d K d of its power."""
        band, step = self.stream.band, 1e-7
        slopes_s = (self.leads_s(offset + step * np.eye(2)) - self.leads_s(offset))[:, live] / step
        return (2 * np.pi) ** 2 * (band.centre_hz**2 + band.width_hz**2 / 12) * np.cov(slopes_s, bias=True)

    def sky_errors(self, offset: np.ndarray, covariance: np.ndarray, time_s: float) -> dict[str, float]:
        """The four angles, and their errors as arcs on the sky."""
        site, mjd = self.stream.array.site, self.stream.mjd(time_s)
        step = 1e-6
        points = self.direction(offset + step * np.array([[0, 0], [1, 0], [0, 1]]), time_s)
        horizontal = [sky.angles_deg(point) for point in points]
        equatorial = [sky.to_icrs(*angles, site, mjd) for angles in horizontal]
        values = {}
        for names, places in ((("az", "el"), horizontal), (("ra", "dec"), equatorial)):
            longitude, latitude = places[0]
            vectors = np.array([sky.unit_vector(*place) for place in places])
            tangents = sky.unit_vector(longitude + 90, 0), sky.unit_vector(longitude, latitude + 90)
            for name, angle_deg, tangent in zip(names, places[0], tangents, strict=True):
                slope = (vectors[1:] - vectors[0]) @ tangent / step
                values[f"{name}_deg"] = angle_deg
                values[f"{name}_error_deg"] = float(np.degrees(np.sqrt(slope @ covariance @ slope)))
        return values
