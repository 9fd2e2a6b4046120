"""Finds where a pulse came from, and whether one point source explains it."""

from dataclasses import dataclass

import numpy as np

from chirpline.core.candidate import Cutout
from chirpline.searching.views import Field, View

OUTSIDE = "outside the searched radius"
SIDELOBE_SHARE = 0.3
"""The most that a pulse is taken to leave elsewhere once it is subtracted, allowing for poor calibration."""
_PEAKS_CLIMBED = 3
_BETTER_SNR_SQUARED = 16.0  # by how much a position outside the field must beat the best one inside
_NOISE_PEAK_SNR = 5.0
_CUTOUT_PIXELS = 160


@dataclass(frozen=True)
class Location:
    offset: np.ndarray
    snr: float
    is_outside: bool = False
    is_point: bool = True
    """False if the signal is spread over many peaks: a source far outside, or an uncalibrated array."""
    second: np.ndarray | None = None
    """Another source on the same track."""
    leak_share: float = SIDELOBE_SHARE
    cutout: Cutout | None = None

    @property
    def reported(self) -> tuple[float, float] | None:
        """The position, if it can be trusted."""
        return (float(self.offset[0]), float(self.offset[1])) if self.cutout and self.is_point else None


def locate(view: View, spectra: np.ndarray, threshold_snr: float) -> Location:
    if view.field is None:
        return Location(np.zeros(2), float(spectra.sum()))
    image = view.image(spectra, view.field)
    offset, snr = _peak(view, spectra, view.field, image)
    cutout = sky_cutout(view.field, image)
    if view.wider is not None:
        wide = view.image(spectra, view.wider)
        far_offset, far_snr = _peak(view, spectra, view.wider, wide)
        if far_snr**2 > 1.02 * snr**2 + _BETTER_SNR_SQUARED:
            offset, snr, cutout = far_offset, far_snr, sky_cutout(view.wider, wide)
    is_outside = bool(np.hypot(*offset) > view.field.radius + 2 * view.field.size)

    rest = without(view, spectra, offset)
    image = view.image(rest, view.field)
    if image.max() < _NOISE_PEAK_SNR:
        return Location(offset, snr, is_outside, cutout=cutout)
    second, second_snr = _peak(view, rest, view.field, image)
    third_snr = float(view.image(without(view, rest, second), view.field).max())
    is_pair = third_snr < max(0.6 * second_snr, _NOISE_PEAK_SNR)
    is_point = is_pair or second_snr < 0.5 * snr
    has_second = is_pair and second_snr > max(threshold_snr, SIDELOBE_SHARE * snr)
    leak_share = max(SIDELOBE_SHARE, 1.3 * (third_snr if is_pair else second_snr) / max(snr, 1))
    return Location(
        offset, snr, is_outside and is_point, is_point, second if has_second else None, leak_share, cutout
    )


def without(view: View, spectra: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The spectra less a source at `offset`, whatever its own spectrum."""
    return spectra - view.response(offset) * (view.weights(offset) * spectra).sum(axis=(0, 2), keepdims=True)


def sky_cutout(field: Field, image: np.ndarray) -> Cutout:
    """A square picture of a field. A large one is shrunk by taking maxima, so that the peak survives."""
    reach = int(abs(field.lattice).max())
    shrink = -(-(2 * reach + 1) // _CUTOUT_PIXELS)
    side = -(-(2 * reach + 1) // shrink)
    square = np.full((side * shrink, side * shrink), np.nan, np.float32)
    square[field.lattice[:, 1] + reach, field.lattice[:, 0] + reach] = image
    shrunk = np.fmax.reduce(square.reshape(side, shrink, side, shrink), axis=(1, 3))
    low, high = np.degrees((np.array([0, side * shrink]) - reach - 0.5) * field.size).tolist()
    return Cutout(shrunk, (low, high), (low, high))


def _peak(view: View, spectra: np.ndarray, field: Field, image: np.ndarray) -> tuple[np.ndarray, float]:
    """The highest peak. Between pixels it may read lower than a sidelobe, so the best few are climbed."""
    high = np.flatnonzero(image >= min(0.7 * image.max(), image.max()))
    starts = field.offsets[high[np.argsort(-image[high], kind="stable")]]
    peaks = []
    while len(starts) and len(peaks) < _PEAKS_CLIMBED:
        offset = view.climb(spectra, starts[0])
        peaks.append((offset, float((view.weights(offset) * spectra).sum(dtype=float))))
        starts = starts[np.hypot(*(starts - starts[0]).T) > 2.5 * field.size]
    # An evenly spaced array repeats its peak. Of equal ones the nearest to the pointing is the likeliest.
    best_snr = max(snr for _, snr in peaks)
    equal = [peak for peak in peaks if peak[1] >= best_snr - 1e-3 * abs(best_snr)]
    return min(equal, key=lambda peak: float(np.hypot(*peak[0])))


def excess_noise(off_pulse_snr: np.ndarray) -> float:
    """How much noisier than expected a beam is, from successive S/N values away from the pulse.

    A bright steady source or red noise raises it. It is 1 unless the excess is significant. Differences are
    blind to the shallow bowl that a bright pulse leaves in the steady mean.
    """
    if len(off_pulse_snr) < 12:
        return 1.0
    sigma = 1.4826 * float(np.median(abs(np.diff(off_pulse_snr)))) / 2**0.5
    return sigma if sigma > 1 + 4 / len(off_pulse_snr) ** 0.5 else 1.0
