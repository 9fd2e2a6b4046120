"""Lends each block the samples on either side that its delays, and the channeliser's filter, can reach.

The channeliser then reads each antenna from its own start, so it keeps no state and nothing is copied.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import chirpline
from chirpline import Block, Conditioner, InputError, VoltageStream
from chirpline_plugins.conditioning.cells import Cells

_LONGEST_DELAY_S = 0.1


class Align(Conditioner):
    """Passes voltages on unchanged, with two extras.

    `margins` (antenna, before or after, time, channel, polarisation, complex) are masked in a gap,
    and `margins_valid` is their mask.
    """

    name = "align"
    divides_band = True

    def describe(self, stream: VoltageStream) -> VoltageStream:
        cells = Cells(stream, self.context)
        self._reach = cells.largest_shift() + cells.taps // 2 * cells.split
        self._held: deque[Block] = deque()  # those given already and still within reach, then those to give
        self._waiting: deque[Block] = deque()
        self.granule = cells.samples
        self.history_s = self._reach / stream.sample_rate_hz
        delay_s = cells.largest_shift() / stream.sample_rate_hz
        if delay_s > _LONGEST_DELAY_S + 2 / stream.sample_rate_hz:
            raise InputError(
                f"An antenna's delay reaches {delay_s:.3g} s, and the limit is {_LONGEST_DELAY_S} s. "
                "Check that positions are in metres and calibration delays in seconds."
            )
        self.memory_bytes = math.prod(stream.shape(8 * self._reach))
        self.predicted_operations_per_s = 0.0
        self.predicted_bytes_per_s = math.prod(stream.shape(1)) * stream.sample_rate_hz
        return stream

    def process(self, block: Block) -> Iterator[Block]:
        self._held.append(block)
        self._waiting.append(block)
        while self._waiting and self._waiting[0].end_sample + self._reach <= block.end_sample:
            yield self._with_margins(self._waiting.popleft())

    def flush(self) -> Iterator[Block]:
        while self._waiting:
            yield self._with_margins(self._waiting.popleft())

    def _with_margins(self, block: Block) -> Block:
        while self._held[0].end_sample + self._reach <= block.first_sample:
            self._held.popleft()
        leading = len(block.data), 2, self._reach
        margins = np.zeros((*leading, *block.data.shape[2:]), np.int8)
        valid = np.zeros(
            (*leading, *np.broadcast_shapes(*(held.valid.shape[2:] for held in self._held))), bool
        )
        for side, start in enumerate((block.first_sample - self._reach, block.end_sample)):
            for held in self._held:
                low, high = max(start, held.first_sample), min(start + self._reach, held.end_sample)
                if low < high:
                    span = slice(low - held.first_sample, high - held.first_sample)
                    target = np.s_[:, side, low - start : high - start]
                    margins[target] = held.data[:, span]
                    valid[target] = held.valid[:, span] if held.valid.shape[1] > 1 else held.valid
        return replace(block, extras={**block.extras, "margins": margins, "margins_valid": valid})


@chirpline.hookimpl
def chirpline_plugins() -> list[type]:
    return [Align]
