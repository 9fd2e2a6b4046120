"""Joins and cuts what flows between stages. A block's extras are left behind, since only its maker knows
how they run in time."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from chirpline.core.block import Block
from chirpline.core.candidate import Candidate, Findings


def joined(blocks: Sequence[Block]) -> Block:
    """One block from the first to the last of `blocks`, masked where there is none."""
    first, axis = blocks[0], blocks[0].time_axis
    shape = list(first.data.shape)
    mask_shape = [max(sizes) for sizes in zip(*(block.valid.shape for block in blocks), strict=True)]
    shape[axis] = mask_shape[axis] = blocks[-1].end_sample - first.first_sample
    data = np.zeros(shape, first.data.dtype)
    valid = np.zeros(mask_shape, np.result_type(*{block.valid.dtype for block in blocks}))
    for block in blocks:
        span = _span(first, block.first_sample, block.end_sample)
        data[span], valid[span] = block.data, block.valid
    return Block(data, first.axes, first.first_sample, valid)


def part(block: Block, start: int, end: int) -> Block:
    """A copy of the samples that a block has from `start` to `end`."""
    start = max(start, block.first_sample)
    span = _span(block, start, max(start, end))
    valid = block.valid[span] if block.valid.shape[block.time_axis] > 1 else block.valid
    return Block(block.data[span].copy(), block.axes, start, valid.copy())


def cut(block: Block, lengths: Iterable[int]) -> list[Block]:
    """Pieces whose lengths go round `lengths`."""
    starts = itertools.accumulate(itertools.cycle(lengths), initial=block.first_sample)
    spans = itertools.takewhile(lambda span: span[0] < block.end_sample, itertools.pairwise(starts))
    return [part(block, start, end) for start, end in spans]


def masked(block: Block, start: int, end: int) -> Block:
    """A copy of a joined block with a span masked."""
    data, valid = block.data.copy(), block.valid.copy()
    data[_span(block, start, end)] = valid[_span(block, start, end)] = 0
    return Block(data, block.axes, block.first_sample, valid)


def candidates_of(items: Iterable[Block | Findings]) -> list[Candidate]:
    found = [each for item in items if isinstance(item, Findings) for each in item.candidates]
    return sorted(found, key=lambda each: (each.time_s, each.dm, each.snr))


def one_by_one(candidates: Sequence[Candidate]) -> list[Findings]:
    """Candidates in order of time, each with the latest watermark that is true."""
    watermarks_s = [*(each.time_s for each in candidates), math.inf]
    return [Findings(tuple(candidates[i - 1 : i]), until_s) for i, until_s in enumerate(watermarks_s)]


def _span(block: Block, start: int, end: int) -> tuple[slice, ...]:
    return (*[slice(None)] * block.time_axis, slice(start - block.first_sample, end - block.first_sample))
