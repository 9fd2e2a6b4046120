"""Tells undispersed bursts from pulses: a burst raises the whole band at once, a pulse only part of it."""

import numpy as np

from chirpline import SearchOptions, Stream, dispersion
from chirpline_plugins.conditioning.levels import median_of_known

SUBBANDS = 8
_SIGMAS = 5.0
_LEVEL_ERROR = 0.1  # a rise that fills a whole cell counts only above this
_LONE_EXCESS = 0.3  # one antenna's own burst is masked only from here: a weaker one costs little
_SUMMED_BINS = (1, 4, 16)


def allowed_ripple(stream: Stream, search: SearchOptions) -> float:
    """How uneven across the band (rms over mean) a burst may be: well below the flattest searched pulse."""
    offsets_s = (
        (np.arange(SUBBANDS) - (SUBBANDS - 1) / 2) / SUBBANDS * dispersion.sweep_s(search.dm_min, stream)
    )
    spectrum = np.exp2(-4 * np.minimum((offsets_s / search.max_width_s) ** 2, 25))
    return float(np.clip(0.6 * spectrum.std() / spectrum.mean(), 0.08, 0.5))


def find_bursts(ratio: np.ndarray, usable: np.ndarray, bin_samples: int, ripple: float) -> np.ndarray:
    """Which (antenna, cell, bin) to mask.

    `ratio` (antenna, cell, bin, subband) is power over its expected value, from `bin_samples` samples each;
    `usable` (antenna, cell, bin) says where it means something.
    """
    usual, counts = median_of_known(np.where(usable[..., None], ratio, np.float32("nan")).swapaxes(2, 3))
    # A cell is its own best reference, unless a burst fills most of it.
    usual = np.where(usual.min(axis=-1, keepdims=True) > 1 + _LEVEL_ERROR, 1 + _LEVEL_ERROR, usual)
    excess = ratio / np.maximum(usual, 1e-3)[:, :, None] - 1
    reference_share = 1.6 / np.maximum(counts.max(axis=(0, 2)), 1)[:, None]
    variance = np.float32(1 / bin_samples)
    lone = np.zeros(usable.shape, bool)
    raised = np.nonzero(usable & (excess.mean(axis=-1) > _LONE_EXCESS))
    lone[raised] = _is_burst(excess[raised], variance, ripple)
    rest = usable & ~lone
    antennas = np.maximum(rest.sum(axis=0, dtype=np.float32), 1)
    common = np.einsum("acbs,acb->cbs", excess, rest) / antennas[..., None]
    everywhere = 2 * lone.sum(axis=0) > usable.sum(axis=0)
    cells, bins, subbands = common.shape
    for count in (count for count in _SUMMED_BINS if 4 * count <= bins or count == 1):
        summed = np.where(everywhere[..., None], 0, common).reshape(cells, -1, count, subbands).mean(axis=2)
        summed_variance = (variance / antennas).reshape(cells, -1, count).mean(axis=2) * (
            1 / count + reference_share
        )
        everywhere |= np.repeat(_is_burst(summed, summed_variance, ripple), count, axis=1)
    masked = lone | everywhere
    widened = masked.copy()  # a burst's first and last bins may be only partly filled
    widened[..., 1:] |= masked[..., :-1]
    widened[..., :-1] |= masked[..., 1:]
    return widened


def _is_burst(excess: np.ndarray, variance: np.ndarray | np.floating, ripple: float) -> np.ndarray:
    mean = excess.mean(axis=-1)
    significant = mean > _SIGMAS * np.sqrt(variance / excess.shape[-1])
    return significant & (excess.var(axis=-1) < 2.5 * variance * (1 + mean) ** 2 + (ripple * mean) ** 2)
