"""Interference that has a direction and a band, and that comes and goes."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from chirpline import Options

_EDGE_SHARE = 1 / 64  # of the bandwidth: the sigma of the filter's Gaussian edges
_EDGE_REACH = 6  # in those sigmas
_CYCLES = 64  # of on and off, drawn at once
_TIMES, _GAINS, _NOISE = range(3)


class Transmitter(Options):
    """A polarised transmitter that is fixed in azimuth and elevation."""

    azimuth_deg: float = Field(ge=-360, le=360)
    """From north through east."""
    elevation_deg: float = Field(ge=-90, le=90)
    """Above the horizon."""
    in_beam: bool = False
    """If true it is a point source. If false it enters each input with a random sidelobe gain and phase."""
    centre_mhz: float = Field(gt=0, le=1e6)
    """The middle of its band."""
    bandwidth_mhz: float = Field(ge=1e-6, le=1e4)
    """The width of its band."""
    power: float = Field(gt=0, le=1e6)
    """While it is on, as a multiple of one antenna's noise in the transmitter's own band."""
    on_s: float = Field(gt=0, le=1e8)
    """The mean time for which it stays on. Each lasts from about half to one and a half times this."""
    off_s: float = Field(ge=0, le=1e8)
    """The mean pause, which varies likewise. With 0 it is always on."""
    sweep: Literal["up", "down"] | None = None
    """Send a tone that crosses the band this way once in each on-time, as a radar does, instead of noise."""

    @property
    def extent_hz(self) -> float:
        """The width outside which it sends nothing."""
        return self.bandwidth_mhz * 1e6 * (1 + 2 * _EDGE_REACH * _EDGE_SHARE)

    def on_times_s(self, seed: tuple[int, ...], start_s: float, end_s: float) -> np.ndarray:
        """The (start, end) rows of the on-times that touch a span."""
        means_s = np.array([self.on_s, self.off_s])
        batch_s = _CYCLES * means_s.sum()
        origin_s = -batch_s * np.random.default_rng([*seed, _TIMES]).random()
        batches = []
        # Every batch is scaled to the same length, so any can be drawn without those before it.
        for batch in range(int((start_s - origin_s) // batch_s), int((end_s - origin_s) // batch_s) + 1):
            shares = np.random.default_rng([*seed, _TIMES, batch % 2**63, 1]).uniform(0.5, 1.5, (_CYCLES, 2))
            edges_s = np.cumsum([0.0, *(shares / shares.mean(axis=0) * means_s).flat][:-1])
            batches.append(origin_s + batch * batch_s + edges_s.reshape(_CYCLES, 2))
        times_s = np.concatenate(batches)
        return times_s[(times_s[:, 1] > start_s) & (times_s[:, 0] <= end_s)]

    def gains(self, seed: tuple[int, ...], antennas: int) -> np.ndarray:
        """The voltage gain of each (antenna, polarisation) towards it. Their mean power is one."""
        if self.in_beam:
            return np.ones((antennas, 2), np.complex64)
        parts = np.random.default_rng([*seed, _GAINS]).standard_normal((antennas, 2, 2), np.float32)
        gains = parts.view(np.complex64)[..., 0]
        return gains / np.sqrt(np.square(np.abs(gains)).mean(axis=0))

    def passband(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """The voltage response of its output filter, which confines the switching to its band too."""
        from scipy.special import ndtr

        inside = 0.5 - np.abs(frequencies_hz / 1e6 - self.centre_mhz) / self.bandwidth_mhz
        # The shift makes the area under the squared response equal to the bandwidth.
        return ndtr(inside / _EDGE_SHARE + 1 / math.sqrt(math.pi)).astype(np.float32)

    def waveform(
        self, seed: tuple[int, ...], tile: int, times_s: np.ndarray, bottom_hz: float, rate_hz: float
    ) -> np.ndarray:
        """What it sends between `bottom_hz` and `rate_hz` above, before the filter. It is silent when off.

        The unit is the rms of one part of the receiver's noise in that range, and `bottom_hz` is at zero.
        """
        starts_s, ends_s = self.on_times_s(seed, times_s[0], times_s[-1]).T
        wave = np.zeros(len(times_s), np.complex64)
        if not len(starts_s):
            return wave
        cycle = np.searchsorted(starts_s, times_s, side="right") - 1
        on = (cycle >= 0) & (times_s < ends_s[cycle])
        if self.sweep is None:
            generator = np.random.default_rng([*seed, _NOISE, tile % 2**63])
            wave[on] = generator.standard_normal(2 * on.sum(), np.float32).view(np.complex64)
            return wave * math.sqrt(self.power)
        swept_hz = self.bandwidth_mhz * (1e6 if self.sweep == "up" else -1e6)
        first_hz, since_s = self.centre_mhz * 1e6 - swept_hz / 2 - bottom_hz, times_s - starts_s[cycle]
        moved_hz = swept_hz * since_s / (ends_s - starts_s)[cycle]
        on &= np.abs(first_hz + moved_hz - rate_hz / 2) <= rate_hz / 2  # or it would alias
        wave[on] = np.exp(2j * np.pi * ((first_hz + moved_hz / 2) * since_s)[on])
        return wave * math.sqrt(2 * self.power * abs(swept_hz) / rate_hz)
