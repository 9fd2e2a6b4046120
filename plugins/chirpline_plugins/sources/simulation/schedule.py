"""An endless, seeded series of pulses, any of which can be worked out without those before it."""

import itertools
import math
from collections.abc import Iterator
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from chirpline import InputError, Options, SearchOptions, VoltageStream, dispersion, sky
from chirpline_plugins.sources.simulation.emitters import (
    LEAST_TIME_BANDWIDTH,
    REACH_IN_TAILS,
    REACH_IN_WIDTHS,
    Pulse,
)

Snr = Annotated[float, Field(gt=0, le=1e9)]
Dm = Annotated[float, Field(ge=0, le=1e5)]
Width = Annotated[float, Field(ge=1e-9, le=1e3)]
Offset = Annotated[float, Field(ge=0, lt=90)]
Scattering = Annotated[float, Field(ge=0, le=1e3)]
Bandwidth = Annotated[float, Field(ge=1e-6, le=1e6)]


class ScheduleOptions(Options):
    """The keys of a schedule. Each range is [lowest, highest]."""

    every_s: float | None = Field(None, gt=0)
    """Add one random pulse in each interval of this length."""
    snr: tuple[Snr, Snr] = (10.0, 100.0)
    """Range of S/N, uniform in its logarithm."""
    dm: tuple[Dm, Dm] | None = None
    """Range of DM, uniform. By default the searched one."""
    width_s: tuple[Width, Width] | None = None
    """Range of FWHM, uniform in its logarithm. By default the searched widths."""
    offset_deg: tuple[Offset, Offset] | None = None
    """Range of the angle from the phase centre, uniform in area. By default the searched field."""
    scattering_s: tuple[Scattering, Scattering] | None = None
    """Range of the scattering tail's 1/e time, uniform. By default there is no tail."""
    fwhm_mhz: tuple[Bandwidth, Bandwidth] | None = None
    """Range of the spectrum's FWHM, log-uniform, centred anywhere in the band. By default it is flat."""
    seed: int = Field(0, ge=0)
    """The seed of the random pulses."""

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        for key in ("snr", "dm", "width_s", "offset_deg", "scattering_s", "fwhm_mhz"):
            if (bounds := getattr(self, key)) and bounds[0] > bounds[1]:
                raise ValueError(f"{key} must be [lowest, highest]; swap them")
        return self


class Schedule:
    """Pulse number k lies wholly within the k-th interval of `every_s`, so no two overlap."""

    def __init__(self, options: ScheduleOptions, stream: VoltageStream, search: SearchOptions) -> None:
        self._options, self._stream = options, stream
        self.snr = options.snr
        self.dm = options.dm or (search.dm_min, search.dm_max)
        self.width_s = options.width_s or (search.min_width_s, search.max_width_s)
        self.offset_deg = options.offset_deg or (
            0.0,
            math.degrees(math.asin(sky.field_radius(stream, search))),
        )
        self.scattering_s, self.fwhm_mhz = options.scattering_s or (0.0, 0.0), options.fwhm_mhz
        if self.fwhm_mhz and self.fwhm_mhz[0] * 1e6 * self.width_s[0] < LEAST_TIME_BANDWIDTH:
            raise InputError(
                f"conditioning.inject.fwhm_mhz: no pulse of width {self.width_s[0]:g} s fits in "
                f"{self.fwhm_mhz[0]:g} MHz. Raise fwhm_mhz or width_s."
            )
        self.longest_s = self._length_s(self.dm[1], self.width_s[1], self.scattering_s[1])
        """How long the longest pulse is in the band."""
        if options.every_s is not None and options.every_s < self.longest_s:
            raise InputError(
                f"conditioning.inject.every_s = {options.every_s:g}: a pulse of DM {self.dm[1]:g} and width "
                f"{self.width_s[1]:g} s lasts {self.longest_s:.3g} s. Raise every_s, or lower dm, width_s or "
                "scattering_s."
            )

    def between(self, start_s: float, end_s: float) -> Iterator[tuple[int, Pulse]]:
        """The numbered pulses of the intervals that touch a span. None hangs over a recording's end."""
        if (every_s := self._options.every_s) is None:
            return
        duration_s = self._stream.duration_s or math.inf
        number = int(max(start_s, 0) // every_s)
        while number * every_s <= min(end_s, duration_s):
            pulse = self._pulse(number, every_s)
            if pulse.span_s(self._stream)[1] <= duration_s:
                yield number, pulse
            number += 1

    def extremes(self) -> list[tuple[float, ...]]:
        """The corners of the ranges, each as an `Emitter.shape`. There are none without `every_s`."""
        extents_hz = [2 * REACH_IN_WIDTHS * mhz * 1e6 for mhz in self.fwhm_mhz or [math.inf]]
        corners = itertools.product(self.dm, self.width_s, self.scattering_s, extents_hz)
        return list(corners) if self._options.every_s else []

    def _length_s(self, dm: float, width_s: float, scattering_s: float) -> float:
        return (
            dispersion.sweep_s(dm, self._stream)
            + 2 * REACH_IN_WIDTHS * width_s
            + REACH_IN_TAILS * scattering_s
        )

    def _pulse(self, number: int, every_s: float) -> Pulse:
        draws = np.random.default_rng([self._options.seed, number]).random(9).tolist()
        dm, width_s = _between(self.dm, draws[0]), _logarithmically(self.width_s, draws[1])
        scattering_s, band = _between(self.scattering_s, draws[6]), self._stream.band
        # In the middle half of the spare time, so that neighbours stay apart.
        wait_s = (every_s - self._length_s(dm, width_s, scattering_s)) * _between((0.25, 0.75), draws[2])
        return Pulse(
            time_s=number * every_s + wait_s + REACH_IN_WIDTHS * width_s,
            dm=dm,
            width_s=width_s,
            snr=_logarithmically(self.snr, draws[3]),
            offset_deg=math.sqrt(_between((self.offset_deg[0] ** 2, self.offset_deg[1] ** 2), draws[4])),
            bearing_deg=360 * draws[5],
            scattering_s=scattering_s,
            centre_mhz=_between((band.bottom_hz, band.top_hz), draws[7]) / 1e6 if self.fwhm_mhz else None,
            fwhm_mhz=_logarithmically(self.fwhm_mhz, draws[8]) if self.fwhm_mhz else None,
        )


def _between(bounds: tuple[float, float], share: float) -> float:
    return bounds[0] + share * (bounds[1] - bounds[0])


def _logarithmically(bounds: tuple[float, float], share: float) -> float:
    return bounds[0] * (bounds[1] / bounds[0]) ** share
