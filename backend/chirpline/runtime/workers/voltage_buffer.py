"""The latest voltages of a live source, in memory that its process shares with those that read them."""

import math
import mmap

import numpy as np

from chirpline.core.block import Block
from chirpline.core.stream import VoltageStream

_EMPTY = -1


def _shared(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return np.frombuffer(mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize), dtype).reshape(shape)


class VoltageBuffer:
    """Made before they are forked. The writer never waits: a reader checks that it was not overtaken."""

    def __init__(self, stream: VoltageStream, block_samples: int, blocks: int, shards: int = 1) -> None:
        self._stream, self._block_samples = stream, block_samples
        antennas, _, channels, *rest = stream.shape(block_samples)
        self._data = _shared((blocks, shards, antennas, block_samples, channels // shards, *rest), np.int8)
        self._valid = _shared((blocks, shards, stream.array.antennas, block_samples, 1, 1, 1), bool)
        self._numbers = _shared((blocks, shards), np.int64)
        self._numbers[:] = _EMPTY
        self.samples = (blocks - 1) * block_samples
        """How many it holds, beside the block that is being written."""

    def held(self) -> range:
        """The samples up to the newest block of the last band shard to deliver, unless that is silent."""
        numbers = self._numbers.copy()
        if not (is_held := numbers > max(numbers.max() - len(numbers), _EMPTY)).any():
            return range(0)
        shards = is_held.sum(axis=1)
        newest = int(numbers[shards == shards.max()].max())
        return range(int(numbers[is_held].min()) * self._block_samples, (newest + 1) * self._block_samples)

    def write(self, block: Block, shard: int = 0) -> None:
        number = block.first_sample // self._block_samples
        slot = number % len(self._numbers), shard
        self._numbers[slot] = _EMPTY
        self._data[slot][:, : block.samples] = block.data
        self._valid[slot][:, : block.samples] = block.valid.any(axis=(2, 3, 4), keepdims=True)
        self._data[slot][:, block.samples :] = self._valid[slot][:, block.samples :] = 0
        self._numbers[slot] = number

    def read(self, first_sample: int, samples: int) -> Block:
        """Any span; what has gone or is yet to come is masked."""
        data = np.zeros(self._stream.shape(samples), np.int8)
        valid = np.zeros((len(data), samples, 1, 1, 1), bool)
        for shard, part in enumerate(np.split(data, self._numbers.shape[1], axis=2)):
            valid |= self._fill(part, first_sample, shard)
        return Block(data, self._stream.axes, first_sample, valid)

    def _fill(self, data: np.ndarray, first_sample: int, shard: int) -> np.ndarray:
        """Fill one band shard's channels, and return their mask."""
        valid = np.zeros((*data.shape[:2], 1, 1, 1), bool)
        step, end = self._block_samples, first_sample + data.shape[1]
        for number in range(max(first_sample, 0) // step, -(-end // step)):
            slot, start = (number % len(self._numbers), shard), number * step
            if self._numbers[slot] != number:
                continue
            low, high = max(start, first_sample), min(start + step, end)
            inside, there = slice(low - start, high - start), slice(low - first_sample, high - first_sample)
            data[:, there], valid[:, there] = self._data[slot][:, inside], self._valid[slot][:, inside]
            if self._numbers[slot] != number:
                data[:, there] = valid[:, there] = 0
        return valid
