"""What sends waves to the array. Powers are per polarisation, as shares of one antenna's noise."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from chirpline import Band, Candidate, InputError, Options, VoltageStream, dispersion, sky
from chirpline_plugins.sources.simulation.transmitters import Transmitter

FWHM_IN_SIGMAS = math.sqrt(8 * math.log(2))
REACH_IN_WIDTHS = 2.5  # beyond this a Gaussian is below 3e-8 of its peak
REACH_IN_TAILS = 8.0  # beyond this lies 1e-7 of an exponential's squared S/N
LEAST_TIME_BANDWIDTH = 2.0  # at this product of its widths, a spectrum lengthens a pulse by 2%


class Position(Options):
    """A place in the field."""

    offset_deg: float = Field(0.0, ge=0, lt=90)
    """The angle from the phase centre."""
    bearing_deg: float = 0.0
    """Its direction: from north through west if tracking, else from the zenith towards rising azimuth."""

    @property
    def offset(self) -> tuple[float, float]:
        """Direction cosines from the pointing."""
        radius, bearing = math.sin(math.radians(self.offset_deg)), math.radians(self.bearing_deg)
        return radius * math.sin(bearing), radius * math.cos(bearing)


class Pulse(Position):
    """A dispersed pulse with a Gaussian profile. It may be scattered, and have a Gaussian spectrum."""

    time_s: float = Field(ge=-1e6, le=1e10)
    """When the pulse's centre reaches the array's origin, at the top of the band."""
    dm: float = Field(ge=0, le=1e5)
    """Dispersion measure, in pc/cm^3."""
    width_s: float = Field(ge=1e-9, le=1e3)
    """Full width at half maximum."""
    snr: float = Field(gt=0, le=1e9)
    """S/N of a filter matched in time and frequency, on a dedispersed tied-array beam of live antennas."""
    scattering_s: float = Field(0.0, ge=0, le=1e3)
    """The 1/e time of a scattering tail. `time_s` and `width_s` describe the pulse before scattering."""
    centre_mhz: float | None = Field(None, gt=0, le=1e6)
    """Where its spectrum peaks. Without this and `fwhm_mhz` the spectrum is flat."""
    fwhm_mhz: float | None = Field(None, ge=1e-6, le=1e6)
    """Full width of its spectrum at half maximum."""

    @model_validator(mode="after")
    def _has_a_whole_spectrum(self) -> Self:
        if (self.centre_mhz is None) != (self.fwhm_mhz is None):
            raise ValueError("a spectrum needs both centre_mhz and fwhm_mhz; give the other")
        if self.fwhm_mhz is not None and self.fwhm_mhz * 1e6 * self.width_s < LEAST_TIME_BANDWIDTH:
            raise ValueError("no pulse can be so short in so narrow a band; raise fwhm_mhz or width_s")
        return self

    def emitter(self, stream: VoltageStream, live_inputs: np.ndarray, seed: tuple[int, ...]) -> "Emitter":
        """`live_inputs` counts, for each polarisation, the antennas that the S/N refers to."""
        samples = self._matched_hz(stream.band) * self.width_s / FWHM_IN_SIGMAS * math.sqrt(math.pi)
        if self.scattering_s:
            from scipy.special import erfcx

            ratio = _sigma_over_tail(self.width_s, self.scattering_s)
            samples *= math.sqrt(math.pi) * ratio * float(erfcx(ratio))
        # A beam of M antennas has M times the signal's power over the same noise, in each of its samples.
        power = self.snr / math.sqrt(samples * max(float(np.square(live_inputs).sum()), 1.0))
        flat = Emitter(seed, power, self.time_s, self.width_s, self.dm, self.offset, None, self.scattering_s)
        if self.centre_mhz is None or self.fwhm_mhz is None:
            return flat
        return replace(flat, centre_hz=self.centre_mhz * 1e6, fwhm_hz=self.fwhm_mhz * 1e6)

    def _matched_hz(self, band: Band) -> float:
        """The integral of the squared spectrum over the band."""
        if self.centre_mhz is None or self.fwhm_mhz is None:
            return band.width_hz
        if abs(self.centre_mhz * 1e6 - band.centre_hz) > (band.width_hz + self.fwhm_mhz * 1e6) / 2:
            raise InputError(
                f"A pulse at {self.centre_mhz:g} MHz is outside the band, {band.bottom_hz / 1e6:g} to "
                f"{band.top_hz / 1e6:g} MHz. Move its centre_mhz."
            )
        centre_hz, sigma_hz = self.centre_mhz * 1e6, self.fwhm_mhz * 1e6 / FWHM_IN_SIGMAS
        low, high = (math.erf((edge_hz - centre_hz) / sigma_hz) for edge_hz in (band.bottom_hz, band.top_hz))
        return sigma_hz * math.sqrt(math.pi) * (high - low) / 2

    def span_s(self, stream: VoltageStream) -> tuple[float, float]:
        """When it is in the band, at the array's origin."""
        return Emitter((), 0.0, self.time_s, self.width_s, self.dm, scattering_s=self.scattering_s).span_s(
            stream
        )

    def truth(self, stream: VoltageStream) -> Candidate:
        """The candidate that a perfect search would report, but with the FWHM as its width."""
        mjd = stream.mjd(self.time_s)
        az_deg, el_deg = sky.angles_deg(sky.direction(stream, self.time_s, self.offset))
        ra_deg, dec_deg = sky.to_icrs(az_deg, el_deg, stream.array.site, mjd)
        low_mhz = high_mhz = None
        if self.centre_mhz is not None and self.fwhm_mhz is not None:
            low_mhz = max(self.centre_mhz - self.fwhm_mhz / 2, stream.band.bottom_hz / 1e6)
            high_mhz = min(self.centre_mhz + self.fwhm_mhz / 2, stream.band.top_hz / 1e6)
        return Candidate(
            snr=self.snr, time_s=self.time_s, dm=self.dm, width_s=self.width_s, offset=self.offset, mjd=mjd,
            az_deg=az_deg, el_deg=el_deg, ra_deg=ra_deg, dec_deg=dec_deg, low_mhz=low_mhz, high_mhz=high_mhz,
            resolution_s=self.width_s + self.scattering_s,
        )  # fmt: skip


@dataclass(frozen=True)
class Emitter:
    """A plane wave of Gaussian noise, of one frequency, or from a transmitter."""

    seed: tuple[int, ...]
    power: float
    """At the peak in time and frequency, before any scattering."""
    time_s: float = 0.0
    width_s: float = math.inf
    dm: float = 0.0
    offset: tuple[float, float] | None = None
    """From the pointing. None is interference, from a point on the horizon that the seed picks."""
    tone_hz: float | None = None
    scattering_s: float = 0.0
    centre_hz: float = 0.0
    fwhm_hz: float = math.inf
    transmitter: Transmitter | None = None

    @property
    def extent_hz(self) -> float:
        """The width about `centre_hz` outside which it has no power."""
        return self.transmitter.extent_hz if self.transmitter else 2 * REACH_IN_WIDTHS * self.fwhm_hz

    @property
    def shape(self) -> tuple[float, float, float, float]:
        """What the size of its tiles depends on."""
        return self.dm, self.width_s, self.scattering_s, self.extent_hz

    def envelope(self, since_s: np.ndarray) -> np.ndarray:
        """The amplitude at times since its centre, as a share of the peak before scattering."""
        sigmas = since_s / self.width_s * FWHM_IN_SIGMAS
        if not self.scattering_s:
            return np.exp(-np.minimum(sigmas**2 / 4, 40.0))
        from scipy.special import log_ndtr

        # A Gaussian convolved with an exponential of unit area, in logarithms lest a factor overflow.
        ratio = _sigma_over_tail(self.width_s, self.scattering_s)
        logarithm = ratio * (ratio / 2 - sigmas) + log_ndtr(sigmas - ratio)
        return np.exp(np.maximum(logarithm / 2, -40.0)) * math.sqrt(ratio * math.sqrt(2 * math.pi))

    def span_s(self, stream: VoltageStream) -> tuple[float, float]:
        """When it is in the band, at the array's origin."""
        reach_s = REACH_IN_WIDTHS * self.width_s
        end_s = self.time_s + dispersion.sweep_s(self.dm, stream) + reach_s
        return self.time_s - reach_s, end_s + REACH_IN_TAILS * self.scattering_s

    def direction(self, stream: VoltageStream, time_s: float) -> np.ndarray:
        if self.transmitter:
            return sky.unit_vector(self.transmitter.azimuth_deg, self.transmitter.elevation_deg)
        if self.offset is None:
            return sky.unit_vector(np.random.default_rng(self.seed).uniform(0, 360), 0.0)
        return sky.direction(stream, time_s, self.offset)


def _sigma_over_tail(width_s: float, scattering_s: float) -> float:
    """Capped where the tail no longer shows, and rounding would."""
    return min(width_s / FWHM_IN_SIGMAS / scattering_s, 1e4)
