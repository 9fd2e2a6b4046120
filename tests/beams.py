"""A perfect search by brute force, written from the conventions alone, to judge made pulses by."""

import numpy as np
from scipy import signal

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


def beam_voltages(stream, block, pulse, delays_s=0.0, bandpass=1.0):
    """The (time, channel, polarisation) of a coherently dedispersed tied-array beam of equalised antennas."""
    hertz, top_hz = sky_frequencies(stream, block.samples), stream.band.top_hz
    advances_s = stream.array.positions_m @ horizontal(pulse.az_deg, pulse.el_deg) / LIGHT - delays_s
    beam = 0
    for series, advance_s in zip(voltages(block), advances_s, strict=True):
        if series.any():
            phase = np.exp(-2j * np.pi * hertz * advance_s) / bandpass
            beam = beam + np.fft.fft(series, axis=0) * phase[..., None] / series.std()
    # A spectrum's phase falls by 2 pi times the integral of the delay over frequency.
    plasma_turns = 4.148808e15 * pulse.dm * (1 / hertz + hertz / top_hz**2)
    return np.fft.ifft(beam * np.exp(-2j * np.pi * plasma_turns)[..., None], axis=0)


def beam_power(*arguments, **keywords):
    return (np.abs(beam_voltages(*arguments, **keywords)) ** 2).sum(axis=(1, 2))


def dynamic_spectrum(stream, block, pulse):
    """That beam in sigmas, in cells of 1024 samples: (time, 64 ascending frequencies)."""
    beam, channels = beam_voltages(stream, block, pulse)[..., 0], stream.band.channels
    length = 1024 // channels
    spectra = np.fft.fft(beam[: len(beam) // length * length].reshape(-1, length, channels), axis=1)
    power = np.abs(np.fft.fftshift(spectra, axes=1).swapaxes(1, 2).reshape(-1, 64, 16)) ** 2
    cells = power.sum(axis=2)
    since_s = np.arange(len(cells)) * 1024 / stream.band.width_hz - pulse.time_s
    off_pulse = cells[(since_s < -0.02) | (since_s > 0.06)]
    return (cells - off_pulse.mean()) / off_pulse.std()


def shaped_template(stream, keys):
    """The cells of `dynamic_spectrum` that a pulse's keys describe, by numerical convolution."""
    times_s = np.arange(stream.samples * stream.band.channels // 1024 * 16) * 64 / stream.band.width_hz
    gaussian = 0.5 ** (4 * ((times_s - keys["time_s"]) / keys["width_s"]) ** 2)
    profile = signal.fftconvolve(gaussian, np.exp(-times_s / keys["scattering_s"]))[: len(times_s)]
    megahertz = (stream.band.bottom_hz + (np.arange(64) + 0.5) / 64 * stream.band.width_hz) / 1e6
    spectrum = 0.5 ** (4 * ((megahertz - keys["centre_mhz"]) / keys["fwhm_mhz"]) ** 2)
    return np.outer(profile.reshape(-1, 16).mean(axis=1), spectrum)


def matched_snr(stream, power, pulse):
    widths = (np.arange(len(power)) / stream.sample_rate_hz - pulse.time_s) / pulse.width_s
    template, off_pulse = 0.5 ** (4 * widths**2), power[np.abs(widths) > 3]
    return template @ (power - off_pulse.mean()) / off_pulse.std() / np.linalg.norm(template)
