"""Tied-array beams, detected and integrated without leaving the registers.

Weights are rounded to int16 pairs (re, im), one beam to a SIMD lane. A voltage enters twice, as (re, -im)
and (im, re), so one 16-bit dot product adds an antenna to the real or the imaginary part of every beam in a
vector. A tile is TILE_BEAMS beams by two samples. LANES channels are done together, so that the output,
which has channels last, is written in whole vectors.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import _simd as simd
from chirpline.kernels._simd import LANES, inlined, kernel
from chirpline.kernels._voltages import aligned, check_dumps, check_output, flat_voltages

__all__ = ["Weights", "beam_power", "prepare"]

TILE_BEAMS = LANES * (4 if LANES == 16 else 2)  # AVX-512 has twice the registers
LARGEST_VOLTAGE = 182  # |-128 - 128i|, rounded up
PACKED_WORDS = 1 << 13  # for each channel, unless one dump needs more


@dataclass(frozen=True)
class Weights:
    """What `prepare` returns."""

    tiles: np.ndarray  # int16 (tile of beams, channel, antenna, beam in the tile, 2)
    beams: int
    scale: float


class _Layout(NamedTuple):
    antennas: int
    antenna_stride: int
    channels: int
    polarisations: int
    samples_per_dump: int
    pairs: int  # of samples in a dump, counting each polarisation


def prepare(weights: np.ndarray) -> Weights:
    """Round complex (channel, antenna, beam) weights for `beam_power`, to be used for many calls.

    Each is within 3e-5 of the largest up to 360 antennas. Beyond that the steps widen, so that no sum
    overflows.
    """
    channels, antennas, beams = weights.shape
    largest = max(float(np.abs(channel).max()) for channel in weights) or 1.0
    scale = min(2**15 - 1, 2**31 // (LARGEST_VOLTAGE * antennas) - 1) / largest
    tiles = aligned((-(-beams // TILE_BEAMS), channels, antennas, TILE_BEAMS, 2), np.int16)
    tiles[-1] = 0
    for tile, first in zip(tiles, range(0, beams, TILE_BEAMS), strict=True):
        scaled = np.multiply(weights[..., first : first + TILE_BEAMS], scale, dtype=np.complex64, order="C")
        tile[:, :, : beams - first] = np.rint(scaled[..., None].view(np.float32))
    return Weights(tiles, beams, scale)


def beam_power(
    voltages: np.ndarray, weights: np.ndarray | Weights, samples_per_dump: int, out: np.ndarray
) -> None:
    """Sum |sum_a w v|^2 - sum_a |v|^2 over each dump's samples and polarisations.

    voltages: int8 (antenna, time, channel, polarisation, 2). weights: unit phasors (channel, antenna,
    beam), or `prepare` of them. out: float32 (dump, beam, channel), whose mean on noise is zero.
    """
    flat, antenna_stride = flat_voltages(voltages)
    antennas, samples, channels, polarisations, _ = voltages.shape
    if not isinstance(weights, Weights):
        weights = prepare(weights)
    if weights.tiles.shape[1:4] != (channels, antennas, TILE_BEAMS):
        raise ValueError(f"the weights are not for {channels} channels and {antennas} antennas")
    check_dumps(len(out), samples_per_dump, samples)
    check_output(out, (len(out), weights.beams, channels), np.float32)
    pairs = -(-int(samples_per_dump) * polarisations // 2)
    layout = _Layout(antennas, antenna_stride, channels, polarisations, int(samples_per_dump), pairs)
    dumps = max(1, min(len(out), PACKED_WORDS // (4 * pairs * antennas)))
    packed = aligned((dumps, LANES, pairs, antennas, 4), np.int32)
    incoherent, powers = aligned((dumps, LANES), np.float32), aligned((LANES, TILE_BEAMS), np.float32)
    _beam_power(flat, layout, weights.tiles, np.float32(weights.scale**-2), packed, incoherent, powers, out)


@kernel
def _beam_power(
    voltages: Any, layout: Any, tiles: Any, gain: Any, buffer: Any, incoherent: Any, staging: Any, out: Any
) -> None:
    source, weights = simd.pointer(voltages, np.int8), simd.pointer(tiles, np.int32)
    packed, powers = simd.pointer(buffer, np.int32), simd.pointer(staging, np.float32)
    target = simd.pointer(out, np.float32)
    dumps, beams, channels = out.shape
    dump_words = 4 * layout.pairs * layout.antennas
    for channel in range(0, channels, LANES):
        width = min(LANES, channels - channel)
        for first in range(0, dumps, len(buffer)):
            count = min(len(buffer), dumps - first)
            for i in range(count):
                for c in range(width):
                    to = (i * LANES + c) * dump_words
                    incoherent[i, c] = _pack(source, layout, first + i, channel + c, packed, to)
            for tile in range(len(tiles)):
                height = min(TILE_BEAMS, beams - tile * TILE_BEAMS)
                for i in range(count):
                    to = ((first + i) * beams + tile * TILE_BEAMS) * channels + channel
                    for c in range(width):
                        for beam in range(TILE_BEAMS // LANES):
                            simd.prefetch(target, to + (c * (TILE_BEAMS // LANES) + beam) * channels)
                        at = (tile * channels + channel + c) * layout.antennas * TILE_BEAMS
                        power = _detect(weights, at, packed, (i * LANES + c) * dump_words, layout)
                        simd.store(powers, c * TILE_BEAMS, power * gain - incoherent[i, c])
                    _write(powers, width, height, target, to, channels)


@inlined
def _pack(source: Any, layout: Any, dump: int, channel: int, packed: Any, to: int) -> int:
    """Lay one channel's dump out as (pair, antenna, sample, form), and return its sum of squares."""
    row, squares = layout.channels * layout.polarisations, 0
    samples, shift = layout.samples_per_dump * layout.polarisations, layout.polarisations - 1
    for antenna in range(layout.antennas):
        start = antenna * layout.antenna_stride + dump * layout.samples_per_dump * row + (channel << shift)
        for sample in range(2 * layout.pairs):
            real = imaginary = 0
            if sample < samples:
                at = 2 * (start + (sample >> shift) * row + (sample & shift))
                real, imaginary = source[at], source[at + 1]
            squares += real * real + imaginary * imaginary
            word = to + 4 * ((sample >> 1) * layout.antennas + antenna) + 2 * (sample & 1)
            packed[word] = real & 0xFFFF | -imaginary << 16
            packed[word + 1] = imaginary & 0xFFFF | real << 16
    return squares


@inlined
def _detect(weights: Any, weights_at: int, packed: Any, at: int, layout: Any) -> Any:
    power = simd.fill(np.float32(0), TILE_BEAMS)
    for _ in range(layout.pairs):
        a = b = c = d = simd.fill(np.int32(0), TILE_BEAMS)
        for antenna in range(layout.antennas):
            w = simd.load(weights, weights_at + antenna * TILE_BEAMS, TILE_BEAMS)
            a = simd.dot_pairs(a, w, simd.fill(packed[at], TILE_BEAMS))
            b = simd.dot_pairs(b, w, simd.fill(packed[at + 1], TILE_BEAMS))
            c = simd.dot_pairs(c, w, simd.fill(packed[at + 2], TILE_BEAMS))
            d = simd.dot_pairs(d, w, simd.fill(packed[at + 3], TILE_BEAMS))
            at += 4
        power = power + _squared(a) + _squared(b) + _squared(c) + _squared(d)
    return power


@inlined
def _squared(sums: Any) -> Any:
    x = simd.convert(sums, np.float32)
    return x * x


@inlined
def _write(powers: Any, channels: int, beams: int, target: Any, to: int, stride: int) -> None:
    """Copy (channel, beam) powers to the output's (beam, channel)."""
    turned = beams - beams % LANES if channels == LANES else 0
    for beam in range(0, turned, LANES):
        simd.transpose(powers, beam, TILE_BEAMS, target, to + beam * stride, stride)
    for beam in range(turned, beams):
        for channel in range(channels):
            target[to + beam * stride + channel] = powers[channel * TILE_BEAMS + beam]
