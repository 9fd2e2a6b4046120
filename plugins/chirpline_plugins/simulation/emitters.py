"""What sends waves to the array. Powers are per polarisation, as shares of one antenna's noise."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from chirpline import Candidate, Options, VoltageStream, dispersion, sky

FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
REACH_IN_WIDTHS = 2.5  # beyond this a Gaussian is below 3e-8 of its peak


class Position(Options):
    """A place in the field."""

    offset_deg: float = Field(0.0, ge=0, lt=90)
    """Angle from the pointing."""
    bearing_deg: float = 0.0
    """From north through west if the pointing is tracked, else from the zenith towards rising azimuth."""

    @property
    def offset(self) -> tuple[float, float]:
        """Direction cosines from the pointing."""
        radius, bearing = math.sin(math.radians(self.offset_deg)), math.radians(self.bearing_deg)
        return radius * math.sin(bearing), radius * math.cos(bearing)


class Pulse(Position):
    """A dispersed pulse with a Gaussian profile and a flat spectrum."""

    time_s: float = Field(ge=-1e6, le=1e10)
    """When its centre passes the array's origin, at the top of the band."""
    dm: float = Field(ge=0, le=1e5)
    """Dispersion measure, in pc/cm^3."""
    width_s: float = Field(ge=1e-9, le=1e3)
    """Full width at half maximum."""
    snr: float = Field(gt=0, le=1e9)
    """S/N of a matched filter on a perfectly dedispersed tied-array beam of the live antennas."""

    def emitter(self, stream: VoltageStream, live_inputs: np.ndarray, seed: tuple[int, ...]) -> "Emitter":
        """`live_inputs` counts, for each polarisation, the antennas that the S/N refers to."""
        # A beam of M antennas has M times the signal's power over the same noise, in each of its samples.
        samples = stream.band.width_hz * self.width_s / FWHM_IN_SIGMAS * math.sqrt(math.pi)
        power = self.snr / math.sqrt(samples * max(float(np.square(live_inputs).sum()), 1.0))
        return Emitter(seed, power, self.time_s, self.width_s, self.dm, self.offset)

    def span_s(self, stream: VoltageStream) -> tuple[float, float]:
        """When it is in the band, at the array's origin."""
        return Emitter((), 0.0, self.time_s, self.width_s, self.dm).span_s(stream)

    def truth(self, stream: VoltageStream) -> Candidate:
        """The candidate that a perfect search would report, but with the FWHM as its width."""
        mjd = stream.mjd(self.time_s)
        az_deg, el_deg = sky.angles_deg(sky.direction(stream, self.time_s, self.offset))
        ra_deg, dec_deg = sky.to_icrs(az_deg, el_deg, stream.array.site, mjd)
        return Candidate(
            snr=self.snr, time_s=self.time_s, dm=self.dm, width_s=self.width_s, offset=self.offset, mjd=mjd,
            az_deg=az_deg, el_deg=el_deg, ra_deg=ra_deg, dec_deg=dec_deg,
        )  # fmt: skip


@dataclass(frozen=True)
class Emitter:
    """A plane wave of Gaussian noise, or of one frequency."""

    seed: tuple[int, ...]
    power: float
    """At the peak."""
    time_s: float = 0.0
    width_s: float = math.inf
    dm: float = 0.0
    offset: tuple[float, float] | None = None
    """From the pointing. None is interference, from a point on the horizon that the seed picks."""
    carrier_hz: float | None = None

    def span_s(self, stream: VoltageStream) -> tuple[float, float]:
        """When it is in the band, at the array's origin."""
        reach_s = REACH_IN_WIDTHS * self.width_s
        return self.time_s - reach_s, self.time_s + dispersion.sweep_s(self.dm, stream) + reach_s

    def direction(self, stream: VoltageStream, time_s: float) -> np.ndarray:
        if self.offset is None:
            return sky.unit_vector(np.random.default_rng(self.seed).uniform(0, 360), 0.0)
        return sky.direction(stream, time_s, self.offset)
