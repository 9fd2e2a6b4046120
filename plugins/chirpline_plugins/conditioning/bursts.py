"""Tells undispersed bursts from pulses: a burst raises the whole band at once, a pulse sweeps down it."""

import numpy as np

from chirpline import SearchOptions, Stream, dispersion
from chirpline_plugins.conditioning.levels import median_of_known

SUBBANDS = 8
_SIGMAS = 5.0
_SWEEP_SIGMAS = 3.0
_LEVEL_ERROR = 0.05  # a rise that fills a whole cell counts only above this
_LONE_EXCESS = 0.3  # one antenna's own burst is masked only from here: a weaker one costs little
_USUAL_RIPPLE = 0.5
_LATENESS = (SUBBANDS - 1 - 2 * np.arange(SUBBANDS)) / (2 * SUBBANDS)  # from mid-sweep, in sweeps


class BurstFinder:
    """Works on cells of `bins` bins, each `bin_s` long with `bin_samples` samples in a sub-band."""

    def __init__(
        self, stream: Stream, search: SearchOptions, bins: int, bin_s: float, bin_samples: int
    ) -> None:
        self._variance = np.float32(1 / bin_samples)
        self._shortest_sweep = dispersion.sweep_s(search.dm_min, stream) / bin_s
        # Summed over its whole sweep a pulse is as flat as a burst, so sums stay well short of that.
        self._counts = [1, *(count for count in (4, 16) if count <= min(bins / 4, self._shortest_sweep / 3))]
        self._ripple = _USUAL_RIPPLE
        """How uneven across the band, as rms over mean, a burst may be."""
        if (
            bins * bin_s < 2 * search.max_width_s
        ):  # a cell may then see too little of a pulse to show its sweep
            offsets = _LATENESS * self._shortest_sweep * bin_s / search.max_width_s
            flattest = np.exp2(-4 * np.minimum(offsets**2, 25))
            self._ripple = float(np.clip(0.6 * flattest.std() / flattest.mean(), 0.08, _USUAL_RIPPLE))

    def find(self, ratio: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Which (antenna, cell, bin) to mask.

        `ratio` (antenna, cell, bin, subband) is power over its expected value, and `usable`
        (antenna, cell, bin) says where it means something.
        """
        usual, counts = median_of_known(np.where(usable[..., None], ratio, np.float32("nan")).swapaxes(2, 3))
        usual /= (1 - self._variance / 9) ** 3  # median to mean
        # A cell is its own best reference, unless a burst fills most of it.
        array_wide = usual.sum(axis=0) / np.maximum((counts > 0).sum(axis=0), 1)
        usual[:, array_wide.min(axis=-1) > 1 + _LEVEL_ERROR] = 1 + _LEVEL_ERROR / 2
        excess = np.where(usable[..., None], ratio / np.maximum(usual, 1e-3)[:, :, None] - 1, np.float32(0))

        lone = np.zeros(usable.shape, bool)
        raised = np.nonzero(excess.mean(axis=-1) > _LONE_EXCESS)
        lone[raised] = self._is_flat_rise(excess[raised], self._variance)
        is_shared = 2 * lone.sum(axis=0) > usable.sum(axis=0)
        pooled = usable & (~lone | is_shared)
        antennas = np.maximum(pooled.sum(axis=0, dtype=np.float32), 1)
        common = np.einsum("acbs,acb->cbs", excess, pooled) / antennas[..., None]
        variance = self._variance / antennas

        cells, reference_share = len(common), 1.6 / np.maximum(counts.max(axis=(0, 2)), 1)[:, None]
        for count in self._counts:
            rest = np.where(is_shared[..., None], 0, common).reshape(cells, -1, count, SUBBANDS).mean(axis=2)
            rest_variance = variance.reshape(cells, -1, count).mean(axis=2) * (1 / count + reference_share)
            is_shared |= np.repeat(self._is_flat_rise(rest, rest_variance), count, axis=1)

        masked = np.zeros(usable.shape, bool)
        for cell, start, end in _runs(is_shared | lone.any(axis=0)):
            span = _whole_rise(common[cell], variance[cell], start, end)
            if not self._sweeps_down(common[cell, span], variance[cell, span]):
                whose = lone[:, cell, start:end].any(axis=1) | is_shared[cell, start:end].any()
                masked[whose, cell, span] = True
        return masked

    def _is_flat_rise(self, excess: np.ndarray, variance: np.ndarray | np.floating) -> np.ndarray:
        mean = excess.mean(axis=-1)
        is_flat = excess.var(axis=-1) < 2.5 * variance * (1 + mean) ** 2 + (self._ripple * mean) ** 2
        return is_flat & (mean > _SIGMAS * np.sqrt(variance / SUBBANDS))

    def _sweeps_down(self, excess: np.ndarray, variance: np.ndarray) -> bool:
        """Whether the power (bin, subband) comes significantly later at lower frequencies."""
        total = max(float(excess.sum()), 1e-9)
        times = np.arange(len(excess)) - np.arange(len(excess)) @ excess.sum(axis=1) / total
        lever = np.outer(times, _LATENESS) / (total * _LATENESS.var())
        sweep, error = (
            (lever * excess).sum(),
            np.sqrt((lever**2 * variance[:, None] * (1 + excess) ** 2).sum()),
        )
        return bool(sweep > max(_SWEEP_SIGMAS * error, 0.05 * self._shortest_sweep))


def _runs(flags: np.ndarray) -> list[tuple[int, int, int]]:
    """The row, start and end of each run of true values."""
    rows, changes = np.nonzero(np.diff(flags, axis=1, prepend=False, append=False))
    return list(zip(rows[::2].tolist(), changes[::2].tolist(), changes[1::2].tolist(), strict=True))


def _whole_rise(excess: np.ndarray, variance: np.ndarray, start: int, end: int) -> slice:
    """A run of bins, grown over its fainter flanks and by one bin more, which may be partly filled.

    A pulse that is in the band at the time fills only a few sub-bands, so the median ignores it.
    """
    gain = np.median(excess, axis=-1) - 1.5 * np.sqrt(variance / SUBBANDS)
    before = np.concatenate([[0], gain[:start][::-1].cumsum()]).argmax()
    after = np.concatenate([[0], gain[end:].cumsum()]).argmax()
    return slice(max(start - int(before) - 1, 0), end + int(after) + 1)
