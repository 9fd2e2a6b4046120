"""Keeps track of each input's bandpass, from short snapshots spread over time.

This is the only part of equalising that needs a memory. It reads a small share of the data and hands its
weights on with each block, so that the costly channeliser keeps no state and can have many workers.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

import chirpline
from chirpline import Block, Conditioner, VoltageStream, dispersion
from chirpline.kernels.channelise import channel_power
from chirpline_plugins.conditioning.cells import Cells

_SNAPSHOTS = 9
_SNAPSHOT_SPECTRA = 32
_APART_SPECTRA = 512, 8192  # a snapshot costs as much as channelising 200 spectra
_APART_S = 0.02  # within those bounds
_SMOOTHED_CHANNELS = 16
_MOST_RIPPLE = 2.0  # a channel that is always further above its neighbours holds a transmitter
_DEAD_SHARE = 0.01  # of the median input's power
_STATUS_POINTS = 128


class _Setting(NamedTuple):
    amplitude: np.ndarray
    level: np.ndarray
    error: float
    ripple: float


class Bandpass(Conditioner):
    """Passes voltages on unchanged, with four extras.

    `amplitude` (setting, antenna, channel, polarisation) brings noise to unit power, or is zero to mask it.
    `setting` (cell) says which of them each cell uses. `error` (setting) is how well that power is known in
    one channel of the whole array, as a share, and `ripple` (setting) the most that a channel stands above
    its neighbours, as a factor.
    """

    name = "survey"  # as released, in telemetry and in deployments
    divides_band = True

    def describe(self, stream: VoltageStream) -> VoltageStream:
        self._stream = stream
        self._cells = cells = Cells(stream, self.context)
        self._spectra = min(_SNAPSHOT_SPECTRA, cells.spectra)
        # Far enough apart that a pulse is in one snapshot of a channel at most, and so never in its level.
        search = self.context.search
        channel_hz = stream.band.channel_width_hz / cells.split
        pulse_s = search.max_width_s + dispersion.smear_s(
            search.dm_max, stream.whole.band.bottom_hz, channel_hz
        )
        spectra = np.clip(_APART_S * channel_hz, *_APART_SPECTRA) * self._spectra / _SNAPSHOT_SPECTRA
        apart = max(pulse_s * stream.sample_rate_hz, spectra * cells.split)
        self._interval = math.ceil(apart / cells.samples) * cells.samples
        self._snapshots: deque[tuple[int, np.ndarray]] = deque()
        self._setting: _Setting | None = None
        self._unknown = np.array(False)
        self._waiting: deque[Block] = deque()
        self.granule = cells.samples
        self.memory_bytes = math.prod(stream.shape(_SNAPSHOTS * cells.samples))
        self.history_s = (_SNAPSHOTS + 2) * self._interval / stream.sample_rate_hz
        inputs = stream.array.antennas * stream.band.channels * stream.polarisations
        per_snapshot = inputs * cells.split * self._spectra * (2 + math.log2(cells.split) / 2)
        self.predicted_operations_per_s = per_snapshot * stream.sample_rate_hz / self._interval
        self.predicted_bytes_per_s = 2 * inputs * stream.sample_rate_hz
        return stream

    def process(self, block: Block) -> Iterator[Block]:
        self._waiting.append(block)
        # The first few cells are held back, and stand in for the snapshots before the start.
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
        settings: list[_Setting] = []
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
        amplitudes, _, errors, ripples = zip(*settings, strict=True)
        extras = {
            "amplitude": np.stack(amplitudes),
            "error": np.array(errors),
            "ripple": np.array(ripples),
            "setting": np.array(used),
        }
        return replace(block, extras={**block.extras, **extras})

    def status(self) -> Mapping[str, Any]:
        if self._setting is None:
            return {}
        amplitude, level = self._setting[:2]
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
        # Recorders write zeros for what they have lost.
        is_recorded = block.data[:, self._span(block, start)].any(axis=1).any(axis=-1)
        share = valid.mean(axis=(1, 4), dtype=np.float32) * is_recorded
        return np.repeat(share, self._cells.split, axis=1) if share.shape[1] > 1 else share

    def _measure(self, block: Block, start: int) -> np.ndarray:
        """The power (antenna, channel, polarisation) in a cell's first spectra; NaN where masked."""
        voltages = block.data[:, self._span(block, start)]
        power = channel_power(voltages, self._cells.split)
        self.operations += voltages.size / 2 * (2 + math.log2(self._cells.split) / 2)
        share = self._valid_share(block, start)
        return np.where(share > 0.5, power / np.maximum(share, 0.5), np.float32("nan"))

    def _add_snapshot(self, slot: int, power: np.ndarray) -> None:
        self._snapshots.append((slot, power))
        while self._snapshots[0][0] <= slot - _SNAPSHOTS:
            self._snapshots.popleft()
        level, counts = self._quiet_level()
        self._unknown = counts == 0
        spectra = self._spectra * counts.sum(axis=(0, 2)).max()
        amplitude, ripple = _amplitudes(level, self.context.conditioning.excise)
        self._setting = _Setting(amplitude, level, 1.3 / math.sqrt(max(spectra, 1)), ripple)

    def _quiet_level(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise power, and how many snapshots had a say in it.

        It comes from the lowest third of them, so a transmitter may be on for two thirds of the time.
        """
        powers = np.sort(np.stack([power for _, power in self._snapshots], axis=-1), axis=-1)
        counts = np.count_nonzero(~np.isnan(powers), axis=-1)
        ranks = np.maximum(counts - 1, 0) // 3
        level = np.nan_to_num(np.take_along_axis(powers, ranks[..., None], axis=-1)[..., 0])
        expected = _expected_at_rank(self._spectra)
        return level / expected[counts], counts


@cache
def _expected_at_rank(spectra: int) -> np.ndarray:
    """For each number of snapshots of unit noise, the mean of the one that `_quiet_level` picks."""
    counts = np.arange(1, _SNAPSHOTS + 1)
    shares = ((counts - 1) // 3 + 0.625) / (counts + 0.25)  # Blom's rule
    sigmas = np.array([0, *map(NormalDist().inv_cdf, shares)], np.float32)
    return (1 - 1 / (18 * spectra) + sigmas / math.sqrt(9 * spectra)) ** 3


def _amplitudes(level: np.ndarray, excise: bool) -> tuple[np.ndarray, float]:
    """Each input's bandpass is smooth, but for a ripple that all share and that is so well measured."""
    antennas, channels, polarisations = level.shape
    width = min(_SMOOTHED_CHANNELS, channels)
    groups = channels // width
    medians = np.median(level[:, : groups * width].reshape(antennas, groups, width, polarisations), axis=2)
    smooth = medians[:, np.minimum(np.arange(channels) // width, groups - 1)]
    typical = np.median(medians, axis=1, keepdims=True)
    is_alive = typical > _DEAD_SHARE * np.median(typical[typical > 0]) if typical.any() else typical > 0
    usable = is_alive & (level > 0) & (smooth > _DEAD_SHARE**2 * typical)
    ratios = level / np.maximum(smooth, np.float32(1e-6)) * usable
    ripple = ratios.sum(axis=(0, 2), keepdims=True) / np.maximum(usable.sum(axis=(0, 2), keepdims=True), 1)
    if excise:
        usable &= ripple < _MOST_RIPPLE
    return (usable / np.sqrt(np.maximum(smooth * ripple, 1e-6))).astype(np.float32), float(ripple.max())


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Bandpass]
