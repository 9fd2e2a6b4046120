"""The phase that turns each input's channels towards the pointing."""

import math

import numpy as np

from chirpline import InputError, VoltageStream
from chirpline_plugins.conditioning.cells import Cells


class Phasing:
    """`output` is the stream after the channeliser."""

    def __init__(self, cells: Cells, output: VoltageStream) -> None:
        self._cells, self._output, self._frequencies_hz = cells, output, output.band.frequencies_hz
        self._baseband_hz = self._frequencies_hz - np.repeat(cells.stream.band.frequencies_hz, cells.split)
        self._epoch, self._phasors = (-1, -1), np.zeros(0)
        whole_hz = output.whole.band.frequencies_hz
        mjds = [*output.array.calibration.changes_mjd, math.inf]
        if not any(self._response(whole_hz, mjd).any() for mjd in mjds):
            raise InputError(
                "Every input is flagged or lacks gains in this band. Check telescope.flag, and that "
                "telescope.calibration was solved for this band."
            )

    def solution(self, sample: int) -> int:
        """Counts the calibration's solutions, for the cell that starts at a sample."""
        return int(np.searchsorted(self._output.array.calibration.changes_mjd, self._mjd(sample)))

    def phasors(self, sample: int) -> np.ndarray:
        """Undoes the geometric phase, the signal path and the whole-sample shift.

        They are (antenna, channel, polarisation), and zero for an input that is flagged or has no gain.
        """
        cells = self._cells
        if self._epoch != (epoch := (cells.epoch(sample), self.solution(sample))):
            shifts_s = cells.shifts(sample)[:, None] / cells.stream.sample_rate_hz
            geometric = np.outer(cells.leads_s(sample), self._frequencies_hz)[..., None]
            turns = geometric - shifts_s * self._baseband_hz[:, None]
            response = np.exp(2j * np.pi * turns) * self._response(self._frequencies_hz, self._mjd(sample))
            phasors = response.conj() / np.maximum(abs(response), 1e-30)
            self._epoch, self._phasors = epoch, phasors.astype(np.complex64)
        return self._phasors

    def _mjd(self, sample: int) -> float:
        return self._output.mjd(self._cells.stream.time_s(sample + self._cells.samples / 2))

    def _response(self, frequencies_hz: np.ndarray, mjd: float) -> np.ndarray:
        return self._output.array.calibration.response(frequencies_hz, mjd)[..., : self._output.polarisations]
