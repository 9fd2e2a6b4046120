"""After the link: a bank of chirps, each imaged through every baseline's table of delays."""

import math
from functools import cached_property

import numpy as np

from chirpline.searching import BaselineView, ChirpSearch, LagTable, RunningSums


class LagSearch(ChirpSearch):
    """complex64 (time, baseline, subband) in; findings out.

    Each baseline is transformed along the chirp into delay. A pixel then sums one delay of each baseline.
    """

    view: BaselineView

    def imaging_cost(self, batches: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, int]:
        self._table = LagTable(self.bank.frequencies_hz, self.view.lengths_s * self.field.chord)
        chirps = sum(starts.shape[1] for starts, _ in batches)
        return chirps * self._operations(self.field.about_count), self._table.memory_bytes(self.batch)

    def brightest(
        self, sums: RunningSums, starts: np.ndarray, ends: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        spectra = sums.spectra(starts, ends, scales / np.float32(math.sqrt(len(sums.data))))
        snr, pixels = self._table.brightest(spectra, self.view.baselines_s, self._vectors_by_patch)
        return snr, self.field.patch_order[pixels], len(scales) * self._operations(len(self.field.offsets))

    @cached_property
    def _vectors_by_patch(self) -> np.ndarray:
        return np.ascontiguousarray(self.field.vectors[:, self.field.patch_order])

    def _operations(self, pixels: int) -> float:
        return len(self.view.lengths_s) * len(self.bank.frequencies_hz) + self._table.operations(pixels)
