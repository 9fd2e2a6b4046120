"""A perfect search by brute force, written from the conventions alone, to judge made pulses by."""

import numpy as np

import chirpline

LIGHT = 299_792_458.0


def record(tables):
    """The stream, the whole recording and the truth of a simulated scene."""
    source = chirpline.load_deployment(tables).open_source()
    stream = source.describe()
    return stream, source.read(0, stream.samples), source.truth()


def voltages(block):
    return block.data.astype(np.float32).view(np.complex64)[..., 0]


def horizontal(az_deg, el_deg):
    az, el = np.radians([az_deg, el_deg])
    return np.array([np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)])


def sky_frequencies(stream, samples):
    """Of each FFT bin and channel."""
    return np.fft.fftfreq(samples, 1 / stream.sample_rate_hz)[:, None] + stream.band.frequencies_hz


def beam_power(stream, block, pulse, delays_s=0.0, bandpass=1.0):
    """The power against time of a coherently dedispersed tied-array beam of equalised antennas."""
    hertz, top_hz = sky_frequencies(stream, block.samples), stream.band.top_hz
    advances_s = stream.array.positions_m @ horizontal(pulse.az_deg, pulse.el_deg) / LIGHT - delays_s
    beam = 0
    for series, advance_s in zip(voltages(block), advances_s, strict=True):
        if series.any():
            phase = np.exp(-2j * np.pi * hertz * advance_s) / bandpass
            beam = beam + np.fft.fft(series, axis=0) * phase[..., None] / series.std()
    # A spectrum's phase falls by 2 pi times the integral of the delay over frequency.
    plasma_turns = 4.148808e15 * pulse.dm * (1 / hertz + hertz / top_hz**2)
    beam = np.fft.ifft(beam * np.exp(-2j * np.pi * plasma_turns)[..., None], axis=0)
    return (np.abs(beam) ** 2).sum(axis=(1, 2))


def matched_snr(stream, power, pulse):
    widths = (np.arange(len(power)) / stream.sample_rate_hz - pulse.time_s) / pulse.width_s
    template, off_pulse = 0.5 ** (4 * widths**2), power[np.abs(widths) > 3]
    return template @ (power - off_pulse.mean()) / off_pulse.std() / np.linalg.norm(template)
