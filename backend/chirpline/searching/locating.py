"""Finds where a pulse came from, and whether one point source explains it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from chirpline.core.candidate import Cutout
from chirpline.searching.caveats import NO_POINT_SOURCE
from chirpline.searching.views import BaselineView, BeamView, Field, View

SIDELOBE_SHARE = 0.3
"""The most that a pulse is taken to leave elsewhere once it is subtracted, allowing for poor calibration."""
DYNAMIC_RANGE = 100.0
"""While a pulse is in the band, leakage between channels and clipping hide what is this much fainter."""
_BAND_PARTS = 8
_ALIKE_SHARE = 0.6  # of the mean baseline's power, that the median one has if a wave reaches them all
_MOST_SCATTER = 1.5  # a peak this many thresholds high is a source, however untidy the baselines are
_ROUGH_SHARE = 0.55  # of a source's power, that phase errors of 27 degrees in each antenna leave behind
_NOISE_ALLOWANCE = 1.3
_PEAKS_CLIMBED = 3
_NOISE_PEAK_SNR = 5.0
_CUTOUT_PIXELS = 160


class Peak(NamedTuple):
    offset: np.ndarray
    snr: float
    has_twin: bool = False

    def beats(self, other: "Peak", factor: float) -> bool:
        """By a factor, and by four sigma."""
        return self.snr > factor * other.snr and self.snr**2 > other.snr**2 + 16


@dataclass(frozen=True)
class Location:
    offset: np.ndarray
    cutout: Cutout | None = None
    is_outside: bool = False
    is_ambiguous: bool = False
    is_point: bool = True
    """False if the signal is spread over many peaks: a source far outside, or an uncalibrated array."""
    is_rough: bool = False
    """Whether a source there leaves much of the power unexplained, as with poor calibration."""
    second: np.ndarray | None = None
    """Another source on the same track."""
    leak_share: float = SIDELOBE_SHARE
    """The highest peak that is left once the pulse is subtracted, with a margin, as a share of its own."""

    @property
    def reported(self) -> tuple[float, float] | None:
        """The position, if there is one."""
        return (float(self.offset[0]), float(self.offset[1])) if self.cutout and self.is_point else None

    @property
    def caveat(self) -> str | None:
        if not self.is_point:
            return NO_POINT_SOURCE
        return "another position fits as well" if self.is_ambiguous else None


def locate(view: View, spectra: np.ndarray, threshold_snr: float) -> Location:
    if view.field is None:
        return Location(np.zeros(2), leak_share=1.0)
    image = view.image(spectra, view.field)
    first, cutout = _peak(view, spectra, view.field, image), sky_cutout(view.field, image)
    field, is_ambiguous = view.field, first.has_twin
    if view.wider is not None:
        wide = view.image(spectra, view.wider)
        far = _peak(view, spectra, view.wider, wide)
        # With few antennas, modest phase errors can lift a distant sidelobe a little above the true peak.
        if far.beats(first, 1.25):
            field, first, cutout = view.wider, far, sky_cutout(view.wider, wide)
        is_ambiguous |= far.beats(first, 1.02)
    edge = view.field.radius + 2 * view.field.size
    is_outside = bool(np.hypot(*first.offset) > edge)
    alone = Location(first.offset, cutout, is_outside, is_ambiguous)

    rest = spectra - _source(view, spectra, first.offset)
    image = view.image(rest, field)
    scatter = min(_scatter(view, rest, first.offset), _MOST_SCATTER)
    alone = replace(
        alone,
        is_point=scatter == 1 or first.snr > threshold_snr * scatter,
        leak_share=max(1.3 * float(image.max()) / max(first.snr, 1), 1 / DYNAMIC_RANGE),
    )
    if image.max() < max(_NOISE_PEAK_SNR, 2 * first.snr / DYNAMIC_RANGE):
        return alone
    second = _peak(view, rest, field, image)
    offset, other, rest = _fit_pair(view, spectra, first.offset, second.offset)
    if (left := float(view.image(rest, field).max())) < max(0.35 * second.snr, _NOISE_PEAK_SNR):
        if second.snr > threshold_snr and np.hypot(*other) <= edge:
            return replace(
                alone, offset=offset, is_point=True, second=other, leak_share=1.3 * left / first.snr
            )
        return replace(alone, offset=offset)
    source = _source(view, spectra, first.offset)
    unexplained = float(((spectra - source) ** 2).sum()) - _NOISE_ALLOWANCE * spectra[:, 0].size
    is_rough = unexplained > _ROUGH_SHARE * float((source**2).sum())
    # Among the many peaks outside the field, one fits any set of phases roughly.
    is_point = alone.is_point and second.snr < 0.5 * first.snr and not (is_rough and is_outside)
    return replace(alone, is_point=is_point, is_rough=is_rough, is_outside=is_outside and is_point)


def is_unfocused_pulse(view: View, spectra: np.ndarray, variances: np.ndarray) -> bool:
    """Whether spectra look like a pulse in a miscalibrated array: whatever their phases, they have power in
    every part of the band that is not masked, and on all baselines alike.

    `variances` (channel) is each channel's noise, in the same units as the spectra.
    """
    if not variances.any():
        return False
    starts = np.unique(np.linspace(0, len(variances), _BAND_PARTS, endpoint=False).astype(int))
    sums, variances = np.add.reduceat(spectra, starts, axis=1), np.add.reduceat(variances, starts)
    is_seen = variances > 0.2 * variances.max()
    powers = (sums[:, is_seen] ** 2).mean(axis=2) / variances[is_seen]
    if isinstance(view, BaselineView):
        unweighted = powers.mean(axis=1) / np.square(view.element_weights)
        if np.median(unweighted[unweighted > 0]) - 1 < _ALIKE_SHARE * (unweighted[unweighted > 0].mean() - 1):
            return False
    excess = powers.mean(axis=0) - 1
    squares = excess / variances[is_seen]  # of the amplitude, which does not depend on how much is masked
    noise = (2 / sums[:, 0].size) ** 0.5
    is_lit = (squares > 0.05 * np.quantile(squares, 0.75)) & (excess > 2 * noise)
    return bool(2 * is_seen.sum() > len(starts) and (~is_lit).sum() <= len(starts) // _BAND_PARTS)


def weights_deaf_to(view: View, offset: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A beam of unit noise on `offset` that a source at `other` does not enter."""
    weights = view.weights(offset)
    seen = (weights * view.response(other)).sum(axis=(0, 2), keepdims=True)
    return (weights - seen * view.weights(other)) / np.sqrt(np.maximum(1 - seen**2, 0.05))


def _scatter(view: View, rest: np.ndarray, offset: np.ndarray) -> float:
    """The noise of baselines or pixels in which no source is left: 1, unless it is significantly more."""
    if isinstance(view, BeamView):
        return 1.0
    variance, independent = float((rest.sum(axis=1) ** 2).mean()), rest[:, 0].size / view.source_power(offset)
    return variance**0.5 if variance > 1 + 3 * (2 / independent) ** 0.5 else 1.0


def _source(view: View, spectra: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The part of the spectra that a source at `offset` explains, whatever its own spectrum."""
    return view.response(offset) * (view.weights(offset) * spectra).sum(axis=(0, 2), keepdims=True)


def _fit_pair(
    view: View, spectra: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two positions, each fitted in turn with the other source taken out, and what is left."""
    models = [_source(view, spectra, first), np.zeros_like(spectra)]
    offsets = [first, second]
    for turn in (1, 0, 1, 0, 1, 0):
        rest = spectra - models[1 - turn]
        offsets[turn] = view.climb(rest, offsets[turn])
        models[turn] = _source(view, rest, offsets[turn])
    return offsets[0], offsets[1], spectra - models[0] - models[1]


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


def _peak(view: View, spectra: np.ndarray, field: Field, image: np.ndarray) -> Peak:
    """The highest peak. Between pixels it may read lower than a sidelobe, so the best few are climbed."""
    high = np.flatnonzero(image >= min(0.7 * image.max(), image.max()))
    starts = field.offsets[high[np.argsort(-image[high], kind="stable")]]
    peaks: list[Peak] = []
    while len(starts) and len(peaks) < _PEAKS_CLIMBED:
        offset = view.climb(spectra, starts[0])
        peaks.append(Peak(offset, float((view.weights(offset) * spectra).sum(dtype=float))))
        starts = starts[np.hypot(*(starts - starts[0]).T) > 2.5 * field.size]
    best = max(peaks, key=lambda peak: peak.snr)
    others = (peak for peak in peaks if np.hypot(*(peak.offset - best.offset)) > 2 * field.size)
    return best._replace(has_twin=any(peak.snr**2 > 0.98 * best.snr**2 - 4 for peak in others))
