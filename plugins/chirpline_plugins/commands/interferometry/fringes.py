"""Finds each antenna's delay and phase from the correlations of a point source at the pointing."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from chirpline import Band

_OVERSAMPLING = 4
_FALSE_ALARMS = 1e-6
_SWEEPS = 4


@dataclass(frozen=True)
class Fringes:
    """One polarisation's solution, by antenna. It is zero where there is no significant fringe."""

    delays_s: np.ndarray
    phasors: np.ndarray
    """At the centre of the band."""
    snr: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return self.snr > 0


def fit_fringes(sums: np.ndarray, variances: np.ndarray, band: Band) -> Fringes:
    """`sums` and `variances` are (channel, antenna, antenna).

    The best baseline starts a beam. Each antenna is fitted against the beam of all the others found so far,
    so one that is too faint on any single baseline still joins.
    """
    antennas, variances = sums.shape[1], variances.sum(axis=0)
    fringes = Fringes(np.zeros(antennas), np.zeros(antennas, complex), np.zeros(antennas))
    best = [_lag_snr(sums[:, p, p + 1 :].T, variances[p, p + 1 :]).max() for p in range(antennas - 1)]
    if max(best) < _threshold(band.channels * antennas**2 / 2):
        return fringes
    offsets_hz = band.frequencies_hz - band.centre_hz
    seed = int(np.argmax(best))
    model = np.zeros((band.channels, antennas), np.complex64)
    model[:, seed] = 1
    for antenna in [*range(seed + 1, antennas), *range(seed + 1)] * _SWEEPS:
        against_beam = np.einsum("cq,cq->c", sums[:, antenna], model)
        lags = _lag_snr(against_beam[None], (variances[antenna] @ abs(model[0]) ** 2)[None])[0]
        if lags.max() < _threshold(band.channels):
            model[:, antenna] = fringes.delays_s[antenna] = fringes.phasors[antenna] = fringes.snr[
                antenna
            ] = 0
            continue
        delay_s = _peak_lag(lags) / (_OVERSAMPLING * band.width_hz)
        slope = np.exp(-2j * np.pi * offsets_hz * delay_s)
        phasor = np.exp(1j * np.angle(np.vdot(slope, against_beam)))
        fringes.delays_s[antenna], fringes.phasors[antenna], fringes.snr[antenna] = (
            delay_s,
            phasor,
            lags.max(),
        )
        model[:, antenna] = phasor * slope
    return fringes


def _lag_snr(spectra: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Amplitude over noise, (row, lag). Narrowband RFI lifts all lags alike, so it counts as noise."""
    power = abs(fft.ifft(spectra, spectra.shape[1] * _OVERSAMPLING, norm="forward")) ** 2
    floor = np.median(power[:, ::_OVERSAMPLING], axis=1) / math.log(2)
    return np.sqrt(power / np.maximum(np.maximum(variances, floor), 1e-20)[:, None])


def _threshold(trials: float) -> float:
    return math.sqrt(math.log(_OVERSAMPLING * trials / _FALSE_ALARMS))


def _peak_lag(lags: np.ndarray) -> float:
    """The signed place of the peak, from a parabola through three points."""
    top = int(lags.argmax())
    before, middle, after = lags.take([top - 1, top, top + 1], mode="wrap").astype(float)
    place = top + (after - before) / max(2 * (2 * middle - before - after), 1e-20)
    return (place + len(lags) / 2) % len(lags) - len(lags) / 2
