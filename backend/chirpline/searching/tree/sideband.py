"""Notices a pulse that sweeps upwards, which is what a wrong sideband or order of channels makes of one."""

import math
from functools import cached_property

import numpy as np

from chirpline.kernels.levels import group_sums
from chirpline.kernels.tree import Tree

WARNING = (
    "A strong signal near {time_s:.3f} s sweeps upwards in frequency. If it is a pulse, the sideband or the "
    "order of the channels is reversed, and no pulse will be found. Check the sign of the bandwidth "
    "(source.bandwidth_mhz, or the header's BW or foff)."
)
_GROUPS, _TRIALS = 32, 128
_LEAST_SIGMAS = 4.0  # in each quarter of the band
_CLIPPED_SIGMAS = 3.0


class UpwardSweeps:
    """A coarse search of the flagger's own statistic, with the band turned over."""

    def __init__(self, fractions: np.ndarray, longest_sweep: int) -> None:
        self._starts = np.linspace(0, len(fractions), min(_GROUPS, len(fractions)), False).astype(int)
        self._sizes = np.diff([*self._starts, len(fractions)])
        self._fractions = np.add.reduceat(fractions, self._starts) / self._sizes
        self._step = max(1, math.ceil(longest_sweep / _TRIALS))
        self._last = math.ceil(longest_sweep / self._step)

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._fractions, 0, self._last)

    def find(self, sigmas: np.ndarray) -> float | None:
        """The dump at which one enters `sigmas` (channel, time), if there is one."""
        bins = sigmas.shape[1] // self._step
        if len(self._starts) < 8 or (times := bins - int(self._tree.last_shift.max())) < 8:
            return None
        groups = group_sums(sigmas, len(sigmas) - (self._starts + self._sizes)[::-1])[
            ::-1, : bins * self._step
        ]
        coarse = (
            groups.reshape(len(groups), bins, -1).sum(axis=2) / np.sqrt(self._sizes * self._step)[:, None]
        )
        coarse = np.clip(coarse - np.median(coarse, axis=1, keepdims=True), -_CLIPPED_SIGMAS, _CLIPPED_SIGMAS)
        sums = self._tree.transform(coarse.astype(np.float32), times)
        trial, time = np.unravel_index(sums.argmax(), sums.shape)
        rows, columns = np.arange(len(coarse)), time + self._tree.shifts[trial]
        # A burst is as bright at the same times in the other half of the band, and a pulse is not.
        opposite = coarse[np.roll(rows, len(rows) // 2), columns]
        quarters = np.array_split(coarse[rows, columns] - np.maximum(opposite, 0), 4)
        is_lit = all(quarter.sum() > _LEAST_SIGMAS * len(quarter) ** 0.5 for quarter in quarters)
        return float(time * self._step) if is_lit else None
