"""What a pulse adds to calibrated visibilities of unit noise."""

import math

import numpy as np

from chirpline import Block, Stream, dispersion, sky
from chirpline_plugins.sources.simulation.emitters import (
    FWHM_IN_SIGMAS,
    REACH_IN_TAILS,
    REACH_IN_WIDTHS,
    Emitter,
)

_SUBCHANNELS, _PROFILE_STEPS = 16, 4096


def pulse_visibilities(pulse: Emitter, block: Block, stream: Stream) -> np.ndarray:
    """(time, baseline, channel), smeared by the dumps and channels, and masked as the block is."""
    assert stream.array is not None and pulse.offset is not None
    band, reach_s = stream.band, REACH_IN_WIDTHS * pulse.width_s
    since_s = np.linspace(-reach_s, reach_s + REACH_IN_TAILS * pulse.scattering_s, _PROFILE_STEPS)
    fluence_s = np.cumsum(pulse.envelope(since_s) ** 2) * (since_s[1] - since_s[0])
    within = (np.arange(_SUBCHANNELS) + 0.5) / _SUBCHANNELS - 0.5
    frequencies_hz = band.frequencies_hz[:, None] + within * band.channel_width_hz
    arrivals_s = pulse.time_s + dispersion.delay_s(pulse.dm, frequencies_hz, stream.top_hz)
    edges_s = stream.time_s(block.first_sample - 0.5) + np.arange(block.samples + 1) / stream.sample_rate_hz
    power = np.diff(np.interp(edges_s[:, None, None] - arrivals_s, since_s, fluence_s), axis=0)
    power *= np.exp(-(((frequencies_hz - pulse.centre_hz) / pulse.fwhm_hz * FWHM_IN_SIGMAS) ** 2) / 2)
    scale = pulse.power * math.sqrt(band.channel_width_hz * stream.sample_rate_hz * stream.polarisations)
    amplitudes = (scale * power.mean(axis=2)[:, None] * block.valid).astype(np.float32)

    first, second = np.triu_indices(stream.array.antennas, 1)
    used = block.extras["antenna_used"][:, first] & block.extras["antenna_used"][:, second]
    shares = (used / np.maximum(used.mean(axis=1, keepdims=True), 1e-9)).astype(np.float32)
    delays_s = (sky.baselines_s(stream, pulse.time_s) @ sky.with_depth(np.array(pulse.offset)))[:, None]
    fringes = np.exp(2j * np.pi * delays_s * band.frequencies_hz) * np.sinc(delays_s * band.channel_width_hz)
    return amplitudes * shares[..., None] * fringes.astype(np.complex64)
