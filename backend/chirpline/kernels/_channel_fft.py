"""An FFT of LANES series at once, one to a lane, whose channels tile the band exactly.

Channel k of N is the polynomial of the samples at z = exp(-2 pi i ((k + 1/2) / N - 1/2)). A pass splits the
polynomial's remainder modulo z**n - c into those modulo the four (or two) factors, so a whole block shares
its twiddles and the half-channel shift costs nothing. Blocks are taken depth first, which suits every cache
size.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import _simd as simd
from chirpline.kernels._simd import LANES, inlined

POINT = 2 * LANES  # floats for one point: a vector of real parts, then one of imaginary parts


class Plan(NamedTuple):
    halving: bool  # whether a pass of radix 2 comes first
    blocks: np.ndarray  # (block, 2): where it starts and a quarter of its length, in floats
    twiddles: np.ndarray  # (block, 3)
    places: np.ndarray  # (channel,): where it ends up, in floats


@lru_cache(maxsize=8)
def plan(points: int) -> Plan:
    if points < 1 or points & (points - 1):
        raise ValueError(f"an FFT needs a power of two points, not {points}")
    blocks, turns, places = [], [], np.empty(points, np.int64)

    def divide(start: int, length: int, channel: int) -> None:
        """The block that holds every (points / length)th channel from `channel` on."""
        if length == 1:
            places[channel] = start * POINT
            return
        radix = 4 if length.bit_length() % 2 else 2
        part = length // radix
        if radix == 4:
            blocks.append((start * POINT, part * POINT))
            turns.append(part * ((channel + 0.5) / points - 0.5))
        for branch in range(radix):
            divide(start + branch * part, part, channel + branch * points // length)

    divide(0, points, 0)
    twiddles = np.exp(-2j * np.pi * np.outer(turns, (1, 2, 3))).astype(np.complex64)
    return Plan(points.bit_length() % 2 == 0, np.array(blocks, np.int64).reshape(-1, 2), twiddles, places)


@inlined
def get(work: Any, at: int) -> Any:
    return simd.load(work, at, LANES), simd.load(work, at + LANES, LANES)


@inlined
def put(work: Any, at: int, x: Any) -> None:
    simd.store(work, at, x[0])
    simd.store(work, at + LANES, x[1])


@inlined
def times(x: Any, factor: Any) -> Any:
    return x[0] * factor.real - x[1] * factor.imag, x[0] * factor.imag + x[1] * factor.real


@inlined
def _butterfly(a: Any, b: Any) -> Any:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _turned_butterfly(a: Any, b: Any) -> Any:
    """a - i b and a + i b."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inlined
def transform(work: Any, plan: Any) -> None:
    """In place and unscaled. Channel k is left at `plan.places[k]`."""
    if plan.halving:
        half = len(plan.places) * POINT // 2
        for at in range(0, half, POINT):
            low, high = _turned_butterfly(get(work, at), get(work, at + half))
            if half == POINT:  # z**(N/2) is -i for even channels, except when N is 2
                low, high = high, low
            put(work, at, low)
            put(work, at + half, high)
    blocks, twiddles = simd.pointer(plan.blocks, np.int64), simd.pointer(plan.twiddles, np.complex64)
    for block in range(len(plan.blocks)):
        at, quarter = blocks[2 * block], blocks[2 * block + 1]
        first, second, third = twiddles[3 * block], twiddles[3 * block + 1], twiddles[3 * block + 2]
        end = at + quarter
        while at < end:
            even, odd = _butterfly(get(work, at), times(get(work, at + 2 * quarter), second))
            plus, minus = _butterfly(
                times(get(work, at + quarter), first), times(get(work, at + 3 * quarter), third)
            )
            a, c = _butterfly(even, plus)
            b, d = _turned_butterfly(odd, minus)
            put(work, at, a)
            put(work, at + quarter, b)
            put(work, at + 2 * quarter, c)
            put(work, at + 3 * quarter, d)
            at += POINT
