"""The paper's bank of DFT bins, at the sky frequency: each baseline's response against delay."""

import math
from functools import cached_property

import numpy as np

from chirpline.kernels import lags

_ENTRIES_PER_TURN = 16  # taking the nearest entry then costs 0.6% of the S/N
_SPAN_ENTRIES = (32, 64, 128, 256)


class LagTable:
    """Images spectra of visibilities, for sources whose delay stays within `reaches_s` on each baseline.

    Each baseline gets only the entries that it can reach, so a short one costs less than a long one.
    A span of neighbouring entries has few degrees of freedom, since the band is narrower than its frequency.
    So with many frequencies it is cheaper to find those few first, and the span's entries from them.
    """

    def __init__(self, frequencies_hz: np.ndarray, reaches_s: np.ndarray) -> None:
        self._frequencies_hz = frequencies_hz
        self._step_s = 1 / (_ENTRIES_PER_TURN * frequencies_hz.max())
        halves = np.ceil(reaches_s / self._step_s).astype(np.int64) + 2
        self._span = min((1, *_SPAN_ENTRIES), key=lambda span: self._table_operations(halves, span))
        self._halves = -(-halves // self._span) * self._span
        self._ends = np.cumsum(2 * self._halves)
        self.entries = int(self._ends[-1])
        self._operations = self._table_operations(halves, self._span)

    def operations(self, pixels: int) -> float:
        """For one image."""
        return self._operations + pixels * len(self._halves)

    def memory_bytes(self, images: int) -> int:
        rows = int(self._halves.max()) // self._span * self._freedom(self._span)
        return 4 * self.entries * images + 48 * rows * len(self._frequencies_hz)

    def image(self, spectra: np.ndarray, baselines_s: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """The sum over baselines and frequencies of Re(V exp(-2 pi j nu tau)) at each pixel.

        `spectra` is (baseline, frequency, part), and `pixels` (3, pixel) come from `sky.with_depth`.
        """
        return lags.one_image(self._table(spectra[..., None])[:, 0], *self._geometry(baselines_s), pixels)

    def brightest(
        self, spectra: np.ndarray, baselines_s: np.ndarray, pixels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The peak and its pixel for each of many spectra (baseline, frequency, part, image)."""
        return lags.brightest_pixels(self._table(spectra), *self._geometry(baselines_s), pixels)

    def _freedom(self, span: int) -> int:
        """How many real numbers give a span's entries to better than a part in a thousand."""
        if span == 1:
            return 1
        return 2 * math.ceil(1.1 * np.ptp(self._frequencies_hz) * span * self._step_s + 3.5)

    def _table_operations(self, halves: np.ndarray, span: int) -> float:
        spans, freedom = 2 * int((-(-halves // span)).sum()), self._freedom(span)
        if span == 1:  # opposite delays share their products
            return spans * len(self._frequencies_hz) / 2
        return spans * freedom * (len(self._frequencies_hz) + span / 2)

    def _phasors(self, entries: np.ndarray, frequencies_hz: np.ndarray) -> np.ndarray:
        turns = np.outer(entries * self._step_s, frequencies_hz)
        return np.exp(1j * (math.tau * (turns - np.rint(turns))).astype(np.float32))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """(span, freedom, frequency and part), shared by all baselines; then (entry of a span, freedom)."""
        half, frequencies_hz = int(self._halves.max()), self._frequencies_hz
        starts = self._phasors(np.arange(-half, half, self._span) + 0.5, frequencies_hz)
        if self._span == 1:
            return starts.view(np.float32)[:, None], np.ones((1, 1), np.float32)
        entries, freedom = np.arange(self._span), self._freedom(self._span)
        some_hz = np.linspace(frequencies_hz.min(), frequencies_hz.max(), freedom)
        shapes = np.linalg.svd(self._phasors(entries, some_hz).view(np.float32), False)[0][:, :freedom].copy()
        within = shapes.T @ self._phasors(entries, frequencies_hz).view(np.float32)
        return (starts[:, None] * within.view(np.complex64)).view(np.float32), shapes

    def _table(self, spectra: np.ndarray) -> np.ndarray:
        spectra = np.asarray(spectra, np.float32).reshape(len(spectra), -1, spectra.shape[-1])
        return lags.delay_table(spectra, *self._factors, self._halves // self._span)

    def _geometry(self, baselines_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return baselines_s / self._step_s, (self._ends - self._halves).astype(float)
