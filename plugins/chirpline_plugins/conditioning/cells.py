"""The fixed grid in time on which conditioning works, so that its output does not depend on block size."""

import math

import numpy as np

from chirpline import Context, VoltageStream, sky
from chirpline.resolution import channel_split, power_of_two_below

_USUAL_SAMPLES = 1 << 17  # of one antenna and polarisation, over all channels
_LARGEST_BYTES = 16 << 20
_LONGEST_S = 0.1
_TAPS, _LEAST_FILTERED_SPLIT = 5, 8
_TOGETHER_SPECTRA = 0.01  # polarisations whose delays differ by less are shifted alike, which is quicker
_FRINGE_TURNS = 0.02  # the most that the longest baseline's phase may move under one setting of the delays


class Cells:
    """Spans of the source's samples, in each of which delays and weights stand still."""

    def __init__(self, stream: VoltageStream, context: Context) -> None:
        self.stream, stream = stream, stream.whole
        self.split = channel_split(stream, context)
        steady_samples = math.inf
        may_track = stream.pointing.tracked or stream.samples is None  # a live run can be repointed
        if may_track and not stream.array.delay_centre:
            reach_s = np.linalg.norm(stream.array.positions_m, axis=1).max() / sky.LIGHT_M_PER_S
            fringe_hz = 2 * reach_s * stream.band.top_hz * sky.EARTH_RAD_PER_S
            steady_samples = min(1.0, _FRINGE_TURNS / max(fringe_hz, 1e-9)) * stream.sample_rate_hz
        usual = max(_USUAL_SAMPLES / stream.band.channels, 32 * self.split)
        most = min(_LARGEST_BYTES / math.prod(stream.shape(1)), _LONGEST_S * stream.sample_rate_hz)
        self.samples = max(self.split, power_of_two_below(min(usual, most, steady_samples)))
        self.spectra = self.samples // self.split
        self.taps = _TAPS if self.split >= _LEAST_FILTERED_SPLIT and context.conditioning.excise else 1
        """Of the polyphase filter, for cells with strong interference."""
        self._epoch_samples = max(self.samples, power_of_two_below(min(steady_samples, 2**62)))
        self._epoch, self._leads_s = -1, np.zeros(0)

    def epoch(self, sample: int) -> int:
        """Counts the settings of the delays."""
        return sample // self._epoch_samples

    def leads_s(self, sample: int) -> np.ndarray:
        """How much earlier than the array's origin each antenna gets a wave from the pointing."""
        if self.epoch(sample) != self._epoch:
            self._epoch = self.epoch(sample)
            middle = (self._epoch + 0.5) * self._epoch_samples if self.stream.pointing.tracked else 0
            time_s = self.stream.time_s(middle)
            self._leads_s = sky.leads_s(self.stream, time_s, sky.direction(self.stream, time_s))
        return self._leads_s

    def shifts(self, sample: int) -> np.ndarray:
        """The whole samples (antenna, polarisation or 1) by which inputs are delayed to line up."""
        delays_s = self.stream.array.calibration.delays_s[:, : self.stream.polarisations]
        if np.ptp(delays_s, axis=1).max() * self.stream.sample_rate_hz <= _TOGETHER_SPECTRA * self.split:
            delays_s = delays_s.mean(axis=1, keepdims=True)
        early_s = self.leads_s(sample)[:, None] - delays_s
        return np.rint(early_s * self.stream.sample_rate_hz).astype(np.int64)

    def largest_shift(self) -> int:
        array = self.stream.array
        reach_s = np.linalg.norm(array.positions_m, axis=1).max() / sky.LIGHT_M_PER_S
        return math.ceil((reach_s + abs(array.calibration.delays_s).max()) * self.stream.sample_rate_hz) + 1
