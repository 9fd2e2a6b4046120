"""The paper's bank of DFT bins, with the carrier kept: each baseline's response against delay."""

import math
from functools import cached_property

import numpy as np

from chirpline.kernels import lags

_ENTRIES_PER_TURN = 16  # taking the nearest entry then costs 0.6% of the S/N


class LagTable:
    """Images spectra of visibilities, for sources whose delay stays within `reaches_s` on each baseline.

    Each baseline gets only the entries that it can reach, so a short one costs less than a long one.
    """

    def __init__(self, frequencies_hz: np.ndarray, reaches_s: np.ndarray, oversampling: float = 1.0) -> None:
        self._frequencies_hz = frequencies_hz
        self._step_s = 1 / (_ENTRIES_PER_TURN * oversampling * frequencies_hz.max())
        self._halves = np.ceil(reaches_s / self._step_s).astype(np.int64) + 2
        self._ends = np.cumsum(2 * self._halves + 1)
        self.entries = int(self._ends[-1])

    def operations(self, pixels: int) -> float:
        """For one image."""
        return self.entries * len(self._frequencies_hz) + pixels * len(self._halves)

    def memory_bytes(self, images: int) -> int:
        return 4 * self.entries * images + 48 * int(self._halves.max()) * len(self._frequencies_hz)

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

    @cached_property
    def _steering(self) -> np.ndarray:
        """(delay, frequency and part), shared by all baselines."""
        half = int(self._halves.max())
        turns = np.outer(np.arange(-half, half + 1) * self._step_s, self._frequencies_hz)
        angles = (math.tau * (turns - np.rint(turns))).astype(np.float32)
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(angles), -1)

    def _table(self, spectra: np.ndarray) -> np.ndarray:
        spectra = np.asarray(spectra, np.float32).reshape(len(spectra), -1, spectra.shape[-1])
        table = np.empty((self.entries, spectra.shape[-1]), np.float32)
        middle = len(self._steering) // 2
        for spectrum, half, end in zip(spectra, self._halves.tolist(), self._ends.tolist(), strict=True):
            np.matmul(
                self._steering[middle - half : middle + half + 1], spectrum, table[end - 2 * half - 1 : end]
            )
        return table

    def _geometry(self, baselines_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return baselines_s / self._step_s, self._ends - self._halves - 0.5
