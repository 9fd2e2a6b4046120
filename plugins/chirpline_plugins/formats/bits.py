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
LEVELS = {
    1: (-20, 20),
    2: TWO_BIT_LEVELS,
    4: tuple(FOUR_BIT_STEP * value for value in range(-8, 8)),
    8: tuple(range(-128, 128)),
}
"""The voltage that each offset-binary code stands for, by the bits in a real value."""
LOST = -128
"""What `voltages` gives for the zeros that stand in for lost packets of offset binary, and for NaN."""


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
    return decoded(
        packed, Coding(bits, "float" if bits == 32 else "signed" if signed else "unsigned", big_endian)
    )


def decoded(packed: np.ndarray, coding: Coding) -> np.ndarray:
    """Bytes as the numbers that they store."""
    if coding.bits >= 8:
        letter = {"signed": "i", "unsigned": "u", "float": "f"}[coding.kind]
        return packed.view(f"{'<>'[coding.big_endian]}{letter}{coding.bits // 8}")
    count, signed = 1 << coding.bits, coding.kind == "signed"
    return unpack(
        packed, [code - count * (signed and 2 * code >= count) for code in range(count)], coding.big_endian
    )


def voltages(
    packed: np.ndarray, coding: Coding, scale: float = 1.0, levels: Sequence[int] | None = None
) -> np.ndarray:
    """Bytes to int8. `scale` applies above 8 bits, and `levels` replaces `LEVELS` below."""
    if coding.bits < 8:
        levels = levels or LEVELS[coding.bits]
        half = len(levels) // 2 * (coding.kind == "signed")
        return unpack(packed, (*levels[half:], *levels[:half]), coding.big_endian)
    if coding.bits == 8:
        return (packed if coding.kind == "signed" else packed ^ 0x80).view(np.int8)
    values, limit = wide_values(packed, coding), np.float32(127 / scale)
    lost = ~np.isfinite(values)
    np.copyto(values, 0, where=lost)
    narrow = np.rint(np.clip(values, -limit, limit, out=values) * np.float32(scale)).astype(np.int8)
    np.copyto(narrow, LOST, where=lost)
    return narrow


def wide_values(packed: np.ndarray, coding: Coding) -> np.ndarray:
    """Voltages of 16 or 32 bits as float32. Zero bytes of offset binary give NaN."""
    stored = decoded(packed, coding)
    if coding.kind == "unsigned":
        return np.where(stored == 0, np.float32("nan"), stored - np.float32(1 << coding.bits - 1))
    return stored.astype(np.float32)


@cache
def _table(levels: tuple[int, ...], high_first: bool) -> np.ndarray:
    """For each byte, all its samples in one word."""
    bits = len(levels).bit_length() - 1
    shifts = np.arange(0, 8, bits)[:: -1 if high_first else 1]
    codes = np.arange(256)[:, None] >> shifts & (len(levels) - 1)
    return np.array(levels, np.int8)[codes].view(f"u{8 // bits}")[:, 0]
