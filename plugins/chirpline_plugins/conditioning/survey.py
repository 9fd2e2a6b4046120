"""Keeps track of each input's noise level across the band, from short snapshots spread over time.

This is the only part of equalising that needs a memory. It reads a small share of the data and hands its
weights on with each block, so that the costly channeliser keeps no state and can have many workers.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import chirpline
from chirpline import Block, Conditioner, VoltageStream, dispersion
from chirpline.kernels.channelise import channel_power
from chirpline_plugins.conditioning.cells import Cells
from chirpline_plugins.conditioning.levels import amplitudes, median_of_known

_SNAPSHOTS = 9
_SNAPSHOT_SPECTRA = 32
_APART_SPECTRA = 512, 8192  # a snapshot costs as much as channelising 200 spectra
_APART_S = 0.02  # within those bounds; a new carrier is masked after five snapshots
_STATUS_POINTS = 128


class Survey(Conditioner):
    """Passes voltages on unchanged, with three extras.

    `amplitude` (setting, antenna, channel, polarisation) brings noise to unit power, and a carrier well below
    it; `level` is the power that it applies to; `setting` (cell) says which of them each cell uses.
    """

    name = "survey"

    def describe(self, stream: VoltageStream) -> VoltageStream:
        self._stream = stream
        self._cells = cells = Cells(stream, self.context)
        self._spectra = min(_SNAPSHOT_SPECTRA, cells.spectra)
        # Far enough apart that a pulse is in one snapshot of a channel at most, and so never in the median.
        search = self.context.search
        channel_hz = stream.band.channel_width_hz / cells.split
        pulse_s = search.max_width_s + dispersion.smear_s(search.dm_max, stream.band.bottom_hz, channel_hz)
        spectra = np.clip(_APART_S * channel_hz, *_APART_SPECTRA) * self._spectra / _SNAPSHOT_SPECTRA
        apart = max(pulse_s * stream.sample_rate_hz, spectra * cells.split)
        self._interval = math.ceil(apart / cells.samples) * cells.samples
        self._snapshots: deque[tuple[int, np.ndarray]] = deque()
        self._setting: tuple[np.ndarray, np.ndarray] | None = None
        self._unknown = np.array(False)
        self._waiting: deque[Block] = deque()
        self.granule = cells.samples
        self.memory_bytes = math.prod(stream.shape(_SNAPSHOTS * cells.samples))
        self.history_s = (_SNAPSHOTS + 2) * self._interval / stream.sample_rate_hz
        inputs = stream.array.antennas * stream.band.channels * stream.polarisations
        self._snapshot_operations = inputs * cells.split * self._spectra * (2 + math.log2(cells.split) / 2)
        self.predicted_operations_per_s = self._snapshot_operations * stream.sample_rate_hz / self._interval
        self.predicted_bytes_per_s = 2 * inputs * stream.sample_rate_hz
        return stream

    def process(self, block: Block) -> Iterator[Block]:
        self._waiting.append(block)
        # Weights that settle as the first snapshots come in would move a carrier's products, which looks like
        # a pulse. So the first few cells are held back, and stand in for the snapshots before the start.
        if self._snapshots or sum(held.samples for held in self._waiting) >= _SNAPSHOTS * self.granule:
            yield from self.flush()

    def flush(self) -> Iterator[Block]:
        if self._waiting and not self._snapshots:
            cells = [(held, start) for held in self._waiting for start in self._cell_starts(held)]
            slot = cells[0][1] // self._interval
            for back, cell in reversed(list(enumerate(cells[1:_SNAPSHOTS], 1))):
                self._snapshots.append((slot - back, self._measure(*cell)))
        while self._waiting:
            yield self._with_weights(self._waiting.popleft())

    def _cell_starts(self, block: Block) -> range:
        return range(block.first_sample, block.end_sample, self.granule)

    def _with_weights(self, block: Block) -> Block:
        settings: list[tuple[np.ndarray, np.ndarray]] = []
        used = []
        for start in self._cell_starts(block):
            slot = start // self._interval
            if not self._snapshots or self._snapshots[-1][0] < slot:
                self._add_snapshot(slot, self._measure(block, start))
            elif self._unknown.any() and (self._unknown & (self._valid_share(block, start) > 0.5)).any():
                # An input that comes back from a long gap should not wait for the next snapshot.
                earlier = self._snapshots.pop()[1]
                self._add_snapshot(slot, np.where(np.isnan(earlier), self._measure(block, start), earlier))
            assert self._setting is not None
            if not settings or settings[-1] is not self._setting:
                settings.append(self._setting)
            used.append(len(settings) - 1)
        amplitude, level = (np.stack(part) for part in zip(*settings, strict=True))
        extras = {"amplitude": amplitude, "level": level, "setting": np.array(used)}
        return replace(block, extras={**block.extras, **extras})

    def status(self) -> Mapping[str, Any]:
        if self._setting is None:
            return {}
        amplitude, level = self._setting
        groups = np.array_split(np.arange(level.shape[1]), min(_STATUS_POINTS, level.shape[1]))
        starts, sizes = [group[0] for group in groups], np.array([len(group) for group in groups])
        bandpass = np.add.reduceat(level.mean(axis=2), starts, axis=1) / sizes
        band = self._stream.band
        return {
            "antennas": list(self._stream.array.names),
            "rms_counts": np.sqrt(level.mean(axis=(1, 2)) / 2).round(2).tolist(),
            "masked_share": (amplitude == 0).mean(axis=(1, 2)).round(3).tolist(),
            "band_mhz": [band.bottom_hz / 1e6, band.top_hz / 1e6],
            "bandpass_db": (10 * np.log10(np.maximum(bandpass, 0.01), dtype=float)).round(1).tolist(),
        }

    def _span(self, block: Block, start: int) -> slice:
        return slice(
            start - block.first_sample, start - block.first_sample + self._spectra * self._cells.split
        )

    def _valid_share(self, block: Block, start: int) -> np.ndarray:
        valid = block.valid[:, self._span(block, start)] if block.valid.shape[1] > 1 else block.valid
        share = valid.mean(axis=(1, 4), dtype=np.float32)
        return np.repeat(share, self._cells.split, axis=1) if share.shape[1] > 1 else share

    def _measure(self, block: Block, start: int) -> np.ndarray:
        """The power (antenna, channel, polarisation) in a cell's first spectra; NaN where masked."""
        self.operations += self._snapshot_operations
        power = channel_power(block.data[:, self._span(block, start)], self._cells.split)
        share = self._valid_share(block, start)
        return np.where(share > 0.5, power / np.maximum(share, 0.5), np.float32("nan"))

    def _add_snapshot(self, slot: int, power: np.ndarray) -> None:
        self._snapshots.append((slot, power))
        while self._snapshots[0][0] <= slot - _SNAPSHOTS:
            self._snapshots.popleft()
        level, counts = median_of_known(np.stack([power for _, power in self._snapshots], axis=-1))
        level /= np.where(counts > 2, np.float32(1 - 1 / (9 * self._spectra)) ** 3, 1)  # median to mean
        self._unknown = counts == 0
        error = 1.25 / np.sqrt(np.maximum(counts, 1, dtype=np.float32) * self._spectra)
        self._setting = amplitudes(level, error, self.context.conditioning.excise), level


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Survey]
