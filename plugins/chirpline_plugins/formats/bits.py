"""How samples are stored, and the unpacking of those that are narrower than a byte."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

TWO_BIT_LEVELS = (-33, -10, 10, 33)
"""In the ratio 1 to 3.3 that best restores Gaussian noise; the rms is then about 20."""
FOUR_BIT_STEP = 8
"""Recorders keep 4-bit samples at an rms of 2 to 3, which this brings to about 20."""
SIGNED_FOUR_BIT_LEVELS = tuple(FOUR_BIT_STEP * value for value in (*range(8), *range(-8, 0)))


@dataclass(frozen=True)
class Coding:
    """How a reader takes each real number to be stored."""

    bits: int
    kind: Literal["signed", "unsigned", "float"]
    """Signed is two's complement. Unsigned voltages are offset binary."""
    big_endian: bool = False
    """The high byte comes first or, below 8 bits, a byte's first sample is in its high bits."""
    kind_key: str = ""
    order_key: str = ""
    """The header's or the source's keys that set `kind` and `big_endian`. Empty if the format fixes it."""


def unpack(packed: np.ndarray, levels: Sequence[int], high_first: bool) -> np.ndarray:
    """Bytes to int8, lengthening the last axis. Code n stands for `levels[n]`, of which there are 2^bits."""
    return _table(tuple(levels), high_first).take(packed).view(np.int8)


def numbers(packed: np.ndarray, bits: int, signed: bool, big_endian: bool) -> np.ndarray:
    """Bytes as integers of 1 to 16 bits, or floats of 32. Big-endian bytes hold their first sample on top."""
    if bits >= 8:
        kind = "f" if bits == 32 else "i" if signed else "u"
        return packed.view(f"{'>' if big_endian else '<'}{kind}{bits // 8}")
    count = 1 << bits
    return unpack(
        packed, [code - count * (signed and 2 * code >= count) for code in range(count)], big_endian
    )


@cache
def _table(levels: tuple[int, ...], high_first: bool) -> np.ndarray:
    """For each byte, all its samples in one word."""
    bits = len(levels).bit_length() - 1
    shifts = np.arange(0, 8, bits)[:: -1 if high_first else 1]
    codes = np.arange(256)[:, None] >> shifts & (len(levels) - 1)
    return np.array(levels, np.int8)[codes].view(f"u{8 // bits}")[:, 0]
