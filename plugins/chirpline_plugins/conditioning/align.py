"""Delays each antenna by whole samples, so that a wave from the pointing lines up across the array."""

import itertools
import math
from collections import deque
from collections.abc import Iterator

import numpy as np

import chirpline
from chirpline import Block, Conditioner, InputError, VoltageStream
from chirpline_plugins.conditioning.cells import Cells

_LONGEST_DELAY_S = 0.1


class Align(Conditioner):
    """Voltages in and out, with the same block boundaries. What a delay takes from a gap is masked."""

    name = "align"

    def describe(self, stream: VoltageStream) -> VoltageStream:
        self._stream = stream
        self._cells = Cells(stream, self.context)
        self._reach = self._cells.largest_shift()
        self._held: deque[Block] = deque()  # those given already and still within reach, then those to give
        self._waiting: deque[Block] = deque()
        self.granule = self._cells.samples
        self.history_s = self._reach / stream.sample_rate_hz
        if self.history_s > _LONGEST_DELAY_S + 2 / stream.sample_rate_hz:
            raise InputError(
                f"An antenna's delay reaches {self.history_s:.3g} s, and the limit is {_LONGEST_DELAY_S} s. "
                "Check that positions are in metres and calibration delays in seconds."
            )
        self.memory_bytes = math.prod(stream.shape(2 * self._reach))
        self.predicted_operations_per_s = 0.0
        self.predicted_bytes_per_s = math.prod(stream.shape(1)) * stream.sample_rate_hz
        return stream

    def process(self, block: Block) -> Iterator[Block]:
        self._held.append(block)
        self._waiting.append(block)
        while self._waiting and self._waiting[0].end_sample + self._reach <= block.end_sample:
            yield self._aligned(self._waiting.popleft())

    def flush(self) -> Iterator[Block]:
        while self._waiting:
            yield self._aligned(self._waiting.popleft())

    def _aligned(self, block: Block) -> Block:
        while self._held[0].end_sample + self._reach <= block.first_sample:
            self._held.popleft()
        spans = list(self._spans(block))
        if not any(shifts.any() for _, _, shifts in spans):
            return block
        data = self.context.empty(block.data.shape, np.int8)
        whole = self._all_present(block)
        mask_shape = np.broadcast_shapes(
            (spans[0][2].shape[1], 1), *(held.valid.shape[2:] for held in self._held)
        )
        valid = np.array(True) if whole else np.zeros((*data.shape[:2], *mask_shape), bool)
        if not whole:
            data[:] = 0
        for (start, end, shifts), held in itertools.product(spans, self._held):
            held_valid = np.broadcast_to(held.valid, (*held.data.shape[:2], *mask_shape))
            for antenna, inputs, shift in _moves(shifts):
                low, high = max(start - shift, held.first_sample), min(end - shift, held.end_sample)
                if low < high:
                    origin = block.first_sample - shift
                    source = (
                        antenna,
                        slice(low - held.first_sample, high - held.first_sample),
                        slice(None),
                        inputs,
                    )
                    target = antenna, slice(low - origin, high - origin), slice(None), inputs
                    data[target] = held.data[source]
                    if not whole:
                        valid[target] = held_valid[source]
        return Block(data, block.axes, block.first_sample, valid)

    def _spans(self, block: Block) -> Iterator[tuple[int, int, np.ndarray]]:
        """The parts of a block that have one setting of the delays each."""
        cells = range(block.first_sample, block.end_sample, self.granule)
        for _, group in itertools.groupby(cells, self._cells.epoch):
            starts = list(group)
            yield starts[0], starts[-1] + self.granule, self._cells.shifts(starts[0])

    def _all_present(self, block: Block) -> bool:
        first, last = self._held[0], self._held[-1]
        return (
            first.first_sample <= block.first_sample - self._reach
            and last.end_sample >= block.end_sample + self._reach
            and sum(held.samples for held in self._held) == last.end_sample - first.first_sample
            and all(held.valid.all() for held in self._held)
        )


def _moves(shifts: np.ndarray) -> Iterator[tuple[int, slice, int]]:
    """Antenna, polarisations and shift. Polarisations move together where they can: it is far quicker."""
    for antenna, own in enumerate(shifts.tolist()):
        if len(set(own)) == 1:
            yield antenna, slice(None), own[0]
        else:
            yield from ((antenna, slice(index, index + 1), shift) for index, shift in enumerate(own))


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Align]
