"""Cross products of all antennas, weighted by their noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from chirpline import Band, CorrelatorStream, InputError
from chirpline_plugins.commands.interferometry.recording import Recording
from chirpline_plugins.conditioning.weigh import to_pointing, undo_gains

MOST_PRODUCTS = 1 << 26  # of 12 bytes each, and as much again while they are summed
_SPECTRA_FOR_A_BANDPASS = 32
_RFI_EXCESS = 0.25
_RFI_WINDOW = 15
_READ_VALUES = 1 << 21
_LEAST_NOISE = 1e-4  # of the power, since a simulation may have none


@dataclass(frozen=True)
class Correlation:
    """Both arrays are (channel, polarisation, antenna, antenna), and zero on the diagonal."""

    band: Band
    frequencies_hz: np.ndarray
    """The channels' true centres."""
    sums: np.ndarray
    """Sums of v_p conj(v_q), with each input scaled to unit power."""
    variances: np.ndarray
    """The variance of each sum if it is only noise: about the number of its terms."""


def products(recording: Recording, split: int) -> int:
    stream = recording.stream
    return stream.band.channels * split * stream.polarisations * stream.array.antennas**2


def correlate(recording: Recording, split: int, excise: bool, span: range | None = None) -> Correlation:
    stream, band = recording.stream, recording.band(split)
    if products(recording, split) > MOST_PRODUCTS:
        raise InputError(
            f"{stream.array.antennas} antennas in {band.channels} channels make "
            f"{products(recording, split):.2g} products, and the limit is {MOST_PRODUCTS:.2g}. "
            "Give a recording of fewer channels or antennas."
        )
    antennas = np.arange(stream.array.antennas)
    shape = band.channels, stream.polarisations, len(antennas), len(antennas)
    sums, variances = np.zeros(shape, np.complex64), np.zeros(shape, np.float32)
    span, counts = span or range(recording.samples), np.zeros(shape[:3])
    if isinstance(stream, CorrelatorStream):
        first, second = np.triu_indices(len(antennas), 1)
        for whole, part in zip((sums, variances), _summed_dumps(recording, span, excise), strict=True):
            whole[..., first, second] = part.transpose(1, 2, 0)
            whole[..., second, first] = part.transpose(1, 2, 0).conj()
        return Correlation(band, stream.frequencies_hz, sums, variances)
    for spectra in recording.spectra(split, span):
        power = spectra.real**2 + spectra.imag**2
        sums += spectra @ spectra.conj().swapaxes(2, 3)
        # Measured, not counted, so that gaps, bursts and coarse quantising leave the noise level right.
        variances += power @ power.swapaxes(2, 3)
        counts += np.count_nonzero(power, axis=3)
    weights = _weights(sums[..., antennas, antennas].real, counts, excise).astype(np.float32)
    for pair_weights in (weights[..., None], weights[..., None, :]):
        sums *= np.sqrt(pair_weights)
        variances *= pair_weights
    sums[..., antennas, antennas] = variances[..., antennas, antennas] = 0
    return Correlation(band, band.frequencies_hz, sums, variances)


def _summed_dumps(recording: Recording, span: range, excise: bool) -> tuple[np.ndarray, np.ndarray]:
    """A correlator's visibilities over their noise, and how many each sum has: (baseline, channel, pol)."""
    stream = recording.stream
    assert isinstance(stream, CorrelatorStream)
    first, second = np.triu_indices(stream.array.antennas, 1)
    sums = np.zeros(stream.shape(1)[1:], np.complex64)
    counts, power, scatter, steps = np.zeros((4, *sums.shape), np.float32)
    for start in span[:: (length := max(2, _READ_VALUES // sums.size))]:
        block = recording.source.read(start, min(length, span.stop - start))
        phasors = undo_gains(stream, start + (block.samples - 1) / 2)
        factors = phasors[first] * phasors[second].conj()
        data, shares = block.data * factors, (block.valid * (factors != 0)).astype(np.float32)
        data *= to_pointing(stream, start, block.samples)
        shares = np.broadcast_to(shares, data.shape)
        sums += data.sum(axis=0)
        counts += shares.sum(axis=0)
        power += (abs(data) ** 2).sum(axis=0)
        # A steady source drops out of the difference between dumps, or failing those between channels.
        if block.samples > 1 or len(span) == 1:
            other, weights = (np.roll(each, 1, axis=0 if len(span) > 1 else 2) for each in (data, shares))
            scatter += (abs(data * weights - other * shares) ** 2).sum(axis=0)
            steps += (shares * weights * (shares + weights)).sum(axis=0)
    # The noise is taken to be a spectrum that all baselines share, times a level for each.
    spectrum = _ratio(power.sum(axis=0), counts.sum(axis=0))
    levels = _ratio(scatter.sum(axis=1), (steps * spectrum).sum(axis=1))
    levels = np.maximum(levels, _LEAST_NOISE * _ratio(power.sum(axis=1), (counts * spectrum).sum(axis=1)))
    weights = _ratio(np.ones_like(counts), levels[:, None] * spectrum)
    if excise:
        weights[:, _has_rfi(spectrum.mean(axis=1), counts.sum(axis=0).max())] = 0
    return sums * np.sqrt(weights), counts * (weights > 0)


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    return np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 0)


def _has_rfi(spectrum: np.ndarray, terms: float) -> np.ndarray:
    """Which channels stand out of a power spectrum that is the mean of so many terms."""
    smooth = ndimage.median_filter(spectrum, _RFI_WINDOW, mode="mirror")
    excess = max(_RFI_EXCESS, 6 / np.sqrt(max(terms, 1)))
    return (spectrum > smooth * (1 + excess)) & (smooth > 0) & (len(spectrum) >= _RFI_WINDOW)


def _weights(energy: np.ndarray, counts: np.ndarray, excise: bool) -> np.ndarray:
    """One over each input's power, (channel, polarisation, antenna); zero if it is silent or has RFI."""
    spectra = counts.max()
    if spectra < _SPECTRA_FOR_A_BANDPASS:
        energy, counts = energy.sum(axis=0, keepdims=True), counts.sum(axis=0, keepdims=True)
    levels = energy / np.maximum(counts, 1)
    weights = _ratio(np.ones_like(levels), levels)
    if excise and (live := weights.any(axis=0)).any():
        weights[_has_rfi((levels[:, live] / levels[:, live].mean(axis=0)).mean(axis=1), spectra)] = 0
    return weights
