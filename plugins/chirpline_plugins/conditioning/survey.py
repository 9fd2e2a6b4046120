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

_SNAPSHOTS = 9
_SNAPSHOT_SPECTRA = 32
_SPECTRA_PER_SURVEYED = 16
_BANDPASS_CHANNELS = 16  # the bandpass is the median of this many neighbours; a carrier is narrower
_MASKED_EXCESS = 16.0
_DEAD_SHARE = 0.01  # of the median input's power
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
        apart = max(pulse_s * stream.sample_rate_hz, _SPECTRA_PER_SURVEYED * self._spectra * cells.split)
        self._interval = math.ceil(apart / cells.samples) * cells.samples
        self._snapshots: deque[tuple[int, np.ndarray]] = deque()
        self._setting: tuple[np.ndarray, np.ndarray] | None = None
        self._unknown = True
        self.granule = cells.samples
        self.history_s = (_SNAPSHOTS + 2) * self._interval / stream.sample_rate_hz
        inputs = stream.array.antennas * stream.band.channels * stream.polarisations
        self._snapshot_operations = inputs * cells.split * self._spectra * (2 + math.log2(cells.split) / 2)
        self.predicted_operations_per_s = self._snapshot_operations * stream.sample_rate_hz / self._interval
        self.predicted_bytes_per_s = 2 * inputs * stream.sample_rate_hz
        return stream

    def process(self, block: Block) -> Iterator[Block]:
        settings: list[tuple[np.ndarray, np.ndarray]] = []
        used = []
        for start in range(block.first_sample, block.end_sample, self.granule):
            slot = start // self._interval
            is_due = not self._snapshots or self._snapshots[-1][0] < slot
            if is_due or self._unknown:
                self._take_snapshot(block, start, slot)
            assert self._setting is not None
            if not settings or settings[-1] is not self._setting:
                settings.append(self._setting)
            used.append(len(settings) - 1)
        amplitude, level = (np.stack(part) for part in zip(*settings, strict=True))
        yield replace(block, extras={"amplitude": amplitude, "level": level, "setting": np.array(used)})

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

    def _take_snapshot(self, block: Block, start: int, slot: int) -> None:
        """Measure the first spectra of a cell. A second call in one slot only fills in what was missing."""
        span = slice(
            start - block.first_sample, start - block.first_sample + self._spectra * self._cells.split
        )
        valid = block.valid[:, span] if block.valid.shape[1] > 1 else block.valid
        share = valid.mean(axis=(1, 4), dtype=np.float32)
        share = np.repeat(share, self._cells.split, axis=1) if share.shape[1] > 1 else share
        earlier = self._snapshots[-1][1] if self._snapshots and self._snapshots[-1][0] == slot else None
        if earlier is not None and not (np.isnan(earlier) & (share > 0.5)).any():
            return
        power = channel_power(block.data[:, span], self._cells.split)
        power = np.where(share > 0.5, power / np.maximum(share, 0.5), np.float32("nan"))
        self.operations += self._snapshot_operations
        if earlier is not None:
            power = np.where(np.isnan(earlier), power, self._snapshots.pop()[1])
        self._snapshots.append((slot, power))
        while self._snapshots[0][0] <= slot - _SNAPSHOTS:
            self._snapshots.popleft()
        level, counts = _median_level(np.stack([power for _, power in self._snapshots], axis=-1))
        self._unknown = bool((counts == 0).any())
        noise = 1.25 / np.sqrt(np.maximum(counts, 1) * self._spectra)
        self._setting = _amplitudes(level, noise, self.context.conditioning.excise), level


def _median_level(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median along the last axis, leaving out NaN, and how many values it had."""
    counts = np.count_nonzero(~np.isnan(powers), axis=-1)
    middle = np.stack([np.maximum(counts - 1, 0) // 2, counts // 2], axis=-1)
    level = np.take_along_axis(np.sort(powers, axis=-1), middle, axis=-1).mean(axis=-1)
    return np.nan_to_num(level), counts


def _amplitudes(level: np.ndarray, noise: np.ndarray, excise: bool) -> np.ndarray:
    """The weights for levels (antenna, channel, polarisation) whose relative error is `noise`."""
    groups = np.array_split(level, max(1, level.shape[1] // _BANDPASS_CHANNELS), axis=1)
    sizes = [group.shape[1] for group in groups]
    if len(set(sizes)) == 1:
        medians = np.median(level.reshape(len(level), len(groups), sizes[0], -1), axis=2)
    else:
        medians = np.stack([np.median(group, axis=1) for group in groups], axis=1)
    typical = np.median(medians, axis=1, keepdims=True)
    dead = typical <= _DEAD_SHARE * np.median(typical[typical > 0]) if typical.any() else np.array(True)
    bandpass = np.maximum(np.repeat(medians, sizes, axis=1), np.float32(1e-6))
    excess = np.maximum(level / bandpass - 3 * noise, 1)
    usable = ~dead & (level > 0) & (bandpass > _DEAD_SHARE**2 * typical)
    if not excise:
        return (usable / np.sqrt(bandpass * excess)).astype(np.float32)
    # Inverse-variance weights fade a carrier out smoothly. A hard mask on a marginal one would flicker, and
    # each flicker is a step in the cross products that looks like a pulse.
    return ((usable & (excess < _MASKED_EXCESS)) / (np.sqrt(bandpass) * excess)).astype(np.float32)


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Survey]
