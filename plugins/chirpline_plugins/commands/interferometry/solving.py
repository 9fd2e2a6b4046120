"""Solves for an array's delays and gains on a recording of one bright point source."""

from dataclasses import dataclass, replace

import numpy as np

from chirpline import Array, Calibration, Deployment, InputError, Pointing
from chirpline_plugins.commands.interferometry.correlation import Correlation, correlate, products
from chirpline_plugins.commands.interferometry.fringes import Fringes, fit_fringes
from chirpline_plugins.commands.interferometry.recording import (
    ArrayStream,
    Recording,
    open_recording,
    power_of_two_below,
)

_SEARCH_CHANNELS, _GAIN_CHANNELS, _LEAST_CHANNELS = 16384, 256, 8
_USUAL_PRODUCTS = 1 << 24
_LEAST_SPECTRA = 32
_GAIN_SNR = 15.0  # of each solution across the band: its phase noise then costs 0.2% of the S/N
_GAIN_ITERATIONS = 30


@dataclass(frozen=True)
class Solution:
    """Per-input arrays are (antenna, polarisation)."""

    array: Array
    """With the solved calibration."""
    snr: np.ndarray
    """Of each input's fringe against all the others; zero where it is flagged."""
    duration_s: float
    reach_s: float
    """The largest delay between two inputs that was tried."""
    stream: ArrayStream
    """The recording's own."""


def solve(
    deployment: Deployment, source: Pointing | None = None, duration_s: float | None = None
) -> Solution:
    """The source is at the pointing unless `source` says where. The table's delays are the first guess."""
    with open_recording(deployment, duration_s) as recording:
        stream = recording.stream
        if source is not None:
            recording = replace(recording, stream=replace(recording.stream, pointing=source))
        recording.check_above_horizon("The source" if source else "[pointing]")
        excise = deployment.conditioning.excise
        wide = _split(recording, _SEARCH_CHANNELS, deployment.conditioning.channels or 1)
        reach_s = 0.5 / recording.band(wide).channel_width_hz
        # Long spectra find the delays. With those taken out, short ones lose nothing and give the gains.
        # A delay beyond reach aliases in the first pass, and so has no fringe in the second.
        recording = _with_delays(recording, _fit(correlate(recording, wide, excise), reach_s))
        correlation = correlate(recording, min(wide, _split(recording, _GAIN_CHANNELS)), excise)
    fits = _fit(correlation, reach_s)
    array = _with_delays(recording, fits).stream.array
    gains = np.stack([_gains(correlation, index, fit) for index, fit in enumerate(fits)], axis=-1)
    snr = np.column_stack([fit.snr for fit in fits])
    # The antenna is shifted by the mean of its two delays, which a dead input must not pull away.
    delays_s = array.calibration.delays_s
    delays_s = np.where((snr == 0) & (snr[:, ::-1] > 0), delays_s[:, ::-1], delays_s)
    calibration = replace(
        array.calibration, delays_s=delays_s, flagged=snr == 0, gains=gains,
        frequencies_hz=correlation.frequencies_hz,
    )  # fmt: skip
    return Solution(replace(array, calibration=calibration), snr, recording.duration_s, reach_s, stream)


def _split(recording: Recording, channels: int, least_channels: int = 1) -> int:
    own = recording.stream.band.channels
    if recording.is_correlated:
        if own < _LEAST_CHANNELS:
            raise InputError(f"{own} channels are too few to find delays. Give at least {_LEAST_CHANNELS}.")
        return 1
    usual = min(channels / own, _USUAL_PRODUCTS / products(recording, 1), recording.samples / _LEAST_SPECTRA)
    split = power_of_two_below(
        min(max(usual, least_channels / own, 2 * _LEAST_CHANNELS / own), recording.samples)
    )
    if own * split < _LEAST_CHANNELS:
        raise InputError(f"{recording.samples} samples are too few to find delays. Give a longer recording.")
    return split


def _fit(correlation: Correlation, reach_s: float) -> list[Fringes]:
    """Each polarisation's fringes, with the median delay taken off so that arrival times stay put."""
    sums, variances = correlation.sums, correlation.variances
    fits = [fit_fringes(sums[:, i], variances[:, i], correlation.band) for i in range(sums.shape[1])]
    live, found = np.count_nonzero(variances.any(axis=(0, 3))), sum(fit.found.sum() for fit in fits)
    if found < max(2, live / 2):
        raise InputError(
            f"There is no significant source: {found} of the {live} inputs with data show a fringe within "
            f"{reach_s * 1e6:.3g} microseconds. Check the source's position and the antennas' order, "
            "or use a brighter source or a longer --duration-s."
        )
    return [
        replace(fit, delays_s=(fit.delays_s - np.median(fit.delays_s[fit.found])) * fit.found)
        if fit.found.any()
        else fit
        for fit in fits
    ]


def _with_delays(recording: Recording, fits: list[Fringes]) -> Recording:
    stream = recording.stream
    known, inputs = stream.array.calibration, slice(stream.polarisations)
    calibration = Calibration(
        delays_s=known.delays_s[:, inputs] + np.column_stack([fit.delays_s for fit in fits]),
        cable_dispersion_s=known.cable_dispersion_s[:, inputs],
        flagged=known.flagged[:, inputs],
    )
    return replace(recording, stream=replace(stream, array=replace(stream.array, calibration=calibration)))


def _gains(correlation: Correlation, polarisation: int, fit: Fringes) -> np.ndarray:
    """(antenna, channel): solved in as many parts of the band as the S/N allows, and interpolated."""
    band, found = correlation.band, np.flatnonzero(fit.found)
    gains = np.zeros((len(fit.snr), band.channels), complex)
    if not found.size:
        return gains
    frequencies_hz = correlation.frequencies_hz
    slopes = np.exp(-2j * np.pi * np.outer(frequencies_hz - band.centre_hz, fit.delays_s[found]))
    model = (slopes * fit.phasors[found]).astype(np.complex64)
    usable = np.flatnonzero(correlation.variances[:, polarisation].any(axis=(1, 2)))
    # Where the phase jumps between spectral windows, the fringe has far less S/N than the channels' power.
    variances = correlation.variances[:, polarisation, found]
    power = (abs(correlation.sums[:, polarisation, found]) ** 2 / np.maximum(variances, 1e-20)).sum(
        axis=(0, 2)
    )
    terms = np.count_nonzero(variances, axis=(0, 2))
    snr_squared = np.median(np.maximum(fit.snr[found] ** 2, power - terms - 3 * np.sqrt(terms)))
    count = int(np.clip(snr_squared / _GAIN_SNR**2, 1, len(usable)))
    parts, solved = np.array_split(usable, count), []
    for part in parts:
        pairs = np.ix_(part, found, found)
        sums = np.einsum(
            "cpq,cp,cq->pq", correlation.sums[:, polarisation][pairs], model[part].conj(), model[part]
        )
        solved.append(_factorise(sums, correlation.variances[:, polarisation][pairs].sum(axis=0)))
    centres_hz = [frequencies_hz[part].mean() for part in parts]
    gains[found] = [np.interp(frequencies_hz, centres_hz, own) for own in np.transpose(solved)]
    # The fit's phases hold at the band's centre, and a calibration's delays turn about zero frequency.
    gains *= (fit.phasors * np.exp(2j * np.pi * band.centre_hz * fit.delays_s))[:, None]
    return gains / np.median(abs(gains[found]))


def _factorise(sums: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The g for which g_p conj(g_q) best fits sums / terms, by damped alternating least squares."""
    gains = np.full(len(sums), np.sqrt(abs(sums).sum() / max(terms.sum(), 1e-20)), complex)
    for _ in range(_GAIN_ITERATIONS):
        gains = (gains + sums @ gains / np.maximum(terms @ abs(gains) ** 2, 1e-20)) / 2
    return gains
