"""Cross products of all antennas, weighted by their noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from chirpline import Band, InputError
from chirpline_plugins.commands.interferometry.recording import Recording

MOST_PRODUCTS = 1 << 26  # of 12 bytes each, and as much again while they are summed
_SPECTRA_FOR_A_BANDPASS = 32
_RFI_EXCESS = 0.25
_RFI_WINDOW = 15


@dataclass(frozen=True)
class Correlation:
    """Both arrays are (channel, polarisation, antenna, antenna), and zero on the diagonal."""

    band: Band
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
    counts = np.zeros(shape[:3])
    for spectra in recording.spectra(split, span or range(recording.samples)):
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
    return Correlation(band, sums, variances)


def _weights(energy: np.ndarray, counts: np.ndarray, excise: bool) -> np.ndarray:
    """One over each input's power, (channel, polarisation, antenna); zero if it is silent or has RFI."""
    spectra = counts.max()
    if spectra < _SPECTRA_FOR_A_BANDPASS:
        energy, counts = energy.sum(axis=0, keepdims=True), counts.sum(axis=0, keepdims=True)
    levels = energy / np.maximum(counts, 1)
    weights = np.divide(1, levels, out=np.zeros_like(levels), where=levels > 0)
    if excise and len(levels) >= _RFI_WINDOW:
        live = weights.any(axis=0)
        spectrum = (levels[:, live] / levels[:, live].mean(axis=0)).mean(axis=1)
        smooth = ndimage.median_filter(spectrum, _RFI_WINDOW, mode="mirror")
        weights[(spectrum > smooth * (1 + max(_RFI_EXCESS, 6 / np.sqrt(spectra)))) & (smooth > 0)] = 0
    return weights
