"""A search from scratch: one known DM, on the spectra of the installed power beam.

Noise is estimated in fixed windows, so block size does not matter. Every sample above the threshold is
reported, and the sifter merges them.
"""

import math
from collections.abc import Iterator

import numpy as np
from power_beam import AddPowers

import chirpline
from chirpline import Candidate, Findings, dispersion

WINDOW = 256


class OneDmOptions(chirpline.Options):
    dm: float


class WatchOneDm(chirpline.Stage):
    accepts = chirpline.SpectrumStream

    def describe(self, stream: chirpline.SpectrumStream) -> chirpline.CandidateStream:
        delays_s = dispersion.delay_s(self.options.dm, stream.band.frequencies_hz, stream.top_hz)
        self.shifts = np.rint(delays_s * stream.sample_rate_hz).astype(int)
        self.stream, self.sweep = stream, self.shifts.max()
        self.unfinished, self.next_sample = np.zeros(self.sweep), 0
        self.granule, self.history_s = WINDOW, WINDOW / stream.sample_rate_hz
        return stream.becomes(chirpline.CandidateStream)

    def process(self, block: chirpline.Block) -> Iterator[Findings]:
        power = np.ma.masked_array(block.data, np.broadcast_to(block.valid < 1, block.data.shape))
        for start in range(0, block.samples, WINDOW):
            yield self.search(block.first_sample + start, power[start : start + WINDOW, 0])

    def search(self, first_sample: int, power: np.ma.MaskedArray) -> Findings:
        sigmas = ((power - power.mean(axis=0)) / power.std(axis=0)).filled(0)
        sums = np.zeros(self.sweep + WINDOW)
        if first_sample == self.next_sample:
            sums[: self.sweep] = self.unfinished
        for channel, shift in enumerate(self.shifts):
            sums[self.sweep - shift :][:WINDOW] += sigmas[:, channel]
        self.operations += sigmas.size
        self.unfinished, self.next_sample = sums[WINDOW:], first_sample + WINDOW

        snr = sums[:WINDOW] / math.sqrt(len(self.shifts))
        times_s = self.stream.time_s(first_sample - self.sweep + np.arange(WINDOW + 1))
        width_s = 2 / self.stream.sample_rate_hz
        found = [
            Candidate(snr=float(snr[i]), time_s=float(times_s[i]), dm=self.options.dm, resolution_s=width_s)
            for i in np.flatnonzero(snr >= self.context.search.threshold_snr)
        ]
        return Findings(tuple(found), until_s=float(times_s[-1]))

    def flush(self) -> Iterator[Findings]:
        yield Findings((), math.inf)


class OneDm(chirpline.Method):
    name = "one-dm"
    Options = OneDmOptions
    integrate = AddPowers
    search = WatchOneDm


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [OneDm]
