"""The phase that turns each input's channels towards the pointing."""

import numpy as np

from chirpline import InputError, VoltageStream
from chirpline_plugins.conditioning.cells import Cells


class Phasing:
    """`output` is the stream after the channeliser."""

    def __init__(self, cells: Cells, output: VoltageStream) -> None:
        self._cells, self._output, self._frequencies_hz = cells, output, output.band.frequencies_hz
        self._baseband_hz = self._frequencies_hz - np.repeat(cells.stream.band.frequencies_hz, cells.split)
        self._epoch, self._phasors = -1, np.zeros(0)
        if not self._response(output.whole.band.frequencies_hz).any():
            raise InputError(
                "Every input is flagged or lacks gains in this band. Check telescope.flag, and that "
                "telescope.calibration was solved for this band."
            )

    def phasors(self, sample: int) -> np.ndarray:
        """Undoes the geometric phase, the signal path and the whole-sample shift.

        They are (antenna, channel, polarisation), and zero for an input that is flagged or has no gain.
        """
        cells = self._cells
        if self._epoch != cells.epoch(sample):
            shifts_s = cells.shifts(sample)[:, None] / cells.stream.sample_rate_hz
            geometric = np.outer(cells.leads_s(sample), self._frequencies_hz)[..., None]
            turns = geometric - shifts_s * self._baseband_hz[:, None]
            response = np.exp(2j * np.pi * turns) * self._response(self._frequencies_hz)
            phasors = response.conj() / np.maximum(abs(response), 1e-30)
            self._epoch, self._phasors = cells.epoch(sample), phasors.astype(np.complex64)
        return self._phasors

    def _response(self, frequencies_hz: np.ndarray) -> np.ndarray:
        return self._output.array.calibration.response(frequencies_hz)[..., : self._output.polarisations]
