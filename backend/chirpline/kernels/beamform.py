"""Tied-array beams, detected and integrated without leaving the registers.

Weights are rounded to int8, and a SIMD lane holds one beam's (re, im) for a couple of antennas. Their
voltages enter twice, as (re, -im) and (im, re), so one 8-bit dot product adds both antennas to the real or
the imaginary part of every beam in a vector. That instruction wants the voltages unsigned, so they are
offset, and the sums start from minus what the offsets add. A tile is TILE_BEAMS beams by two samples. LANES
channels are done together, so that the output, which has channels last, is written in whole vectors.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels._voltages import check_dumps, check_output, flat_voltages
from chirpline.kernels.simd import LANES, aligned
from chirpline.kernels.simd.jit import inlined, kernel

__all__ = ["Weights", "beam_power", "prepare"]

TILE_BEAMS = LANES * (4 if LANES == 16 else 2)  # AVX-512 has twice the registers
LARGEST_WEIGHT = 127
PACKED_WORDS = 1 << 13  # for each channel, unless one dump needs more


@dataclass(frozen=True)
class Weights:
    """What `prepare` returns."""

    tiles: np.ndarray  # int32 (tile of beams, channel, 2 starts and the couples, beam in the tile)
    antennas: int
    beams: int
    scale: float


class _Layout(NamedTuple):
    antennas: int
    couples: int
    antenna_stride: int
    channels: int
    polarisations: int
    samples_per_dump: int
    pairs: int  # of samples in a dump, counting each polarisation


def prepare(weights: np.ndarray) -> Weights:
    """Round complex (channel, antenna, beam) weights for `beam_power`, to be used for many calls.

    Each is within 0.6% of the largest, which costs 0.0005% of a beam's S/N.
    """
    channels, antennas, beams = weights.shape
    scale = LARGEST_WEIGHT / (max(float(np.abs(channel).max()) for channel in weights) or 1.0)
    couples = -(-antennas // 2)
    tiles = aligned((-(-beams // TILE_BEAMS), channels, 2 + couples, TILE_BEAMS), np.int32)
    for tile, first in zip(tiles, range(0, beams, TILE_BEAMS), strict=True):
        scaled = np.multiply(weights[..., first : first + TILE_BEAMS], scale, dtype=np.complex64, order="C")
        parts = np.zeros((channels, 2 * couples, TILE_BEAMS, 2), np.int8)
        parts[:, :antennas, : beams - first] = np.rint(scaled[..., None].view(np.float32))
        real, imaginary = np.moveaxis(parts.sum(axis=1, dtype=np.int32), -1, 0)
        tile[:, 0], tile[:, 1] = -128 * real - 127 * imaginary, -128 * (real + imaginary)
        words = parts.view(np.uint16).reshape(channels, couples, 2, TILE_BEAMS).astype(np.int32)
        tile[:, 2:] = words[:, :, 0] | words[:, :, 1] << 16
    return Weights(tiles, antennas, beams, scale)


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
    if (weights.tiles.shape[1], weights.antennas) != (channels, antennas):
        raise ValueError(f"the weights are not for {channels} channels and {antennas} antennas")
    check_dumps(len(out), samples_per_dump, samples)
    check_output(out, (len(out), weights.beams, channels), np.float32)
    pairs = -(-int(samples_per_dump) * polarisations // 2)
    couples = -(-antennas // 2)
    layout = _Layout(antennas, couples, antenna_stride, channels, polarisations, int(samples_per_dump), pairs)
    dumps = max(1, min(len(out), PACKED_WORDS // (4 * pairs * couples)))
    packed = aligned((dumps, LANES, pairs, couples, 4), np.int32)
    incoherent, powers = aligned((dumps, LANES), np.float32), aligned((LANES, TILE_BEAMS), np.float32)
    _beam_power(flat, layout, weights.tiles, np.float32(weights.scale**-2), packed, incoherent, powers, out)


@kernel
def _beam_power(
    voltages: Any, layout: Any, tiles: Any, gain: Any, buffer: Any, incoherent: Any, staging: Any, out: Any
) -> None:
    source, weights = simd.pointer(voltages, np.int8), simd.pointer(tiles, np.int32)
    packed, powers = simd.pointer(buffer, np.int32), simd.pointer(staging, np.float32)
    target, halves = simd.pointer(out, np.float32), simd.pointer(buffer, np.int16)
    dumps, beams, channels = out.shape
    dump_words = 4 * layout.pairs * layout.couples
    for channel in range(0, channels, LANES):
        width = min(LANES, channels - channel)
        for first in range(0, dumps, len(buffer)):
            count = min(len(buffer), dumps - first)
            for i in range(count):
                for c in range(width):
                    to = (i * LANES + c) * dump_words
                    incoherent[i, c] = _pack(source, layout, first + i, channel + c, halves, 2 * to)
            for tile in range(len(tiles)):
                height = min(TILE_BEAMS, beams - tile * TILE_BEAMS)
                for i in range(count):
                    to = ((first + i) * beams + tile * TILE_BEAMS) * channels + channel
                    for c in range(width):
                        for beam in range(TILE_BEAMS // LANES):
                            simd.prefetch(target, to + (c * (TILE_BEAMS // LANES) + beam) * channels)
                        at = (tile * channels + channel + c) * (2 + layout.couples) * TILE_BEAMS
                        power = _detect(weights, at, packed, (i * LANES + c) * dump_words, layout)
                        simd.store(powers, c * TILE_BEAMS, power * gain - incoherent[i, c])
                    _write(powers, width, height, target, to, channels)


@inlined
def _pack(source: Any, layout: Any, dump: int, channel: int, packed: Any, to: int) -> int:
    """Lay one channel's dump out as (pair, couple, sample, form, antenna), and return its sum of squares."""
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
            half = (
                to + 8 * ((sample >> 1) * layout.couples + (antenna >> 1)) + 4 * (sample & 1) + (antenna & 1)
            )
            packed[half] = real + 128 | 127 - imaginary << 8
            packed[half + 2] = imaginary + 128 | real + 128 << 8
    return squares


@inlined
def _detect(weights: Any, weights_at: int, packed: Any, at: int, layout: Any) -> Any:
    power = simd.fill(np.float32(0), TILE_BEAMS)
    for _ in range(layout.pairs):
        a = c = simd.load(weights, weights_at, TILE_BEAMS)
        b = d = simd.load(weights, weights_at + TILE_BEAMS, TILE_BEAMS)
        for couple in range(layout.couples):
            w = simd.load(weights, weights_at + (2 + couple) * TILE_BEAMS, TILE_BEAMS)
            a = simd.dot_quads(a, simd.fill(packed[at], TILE_BEAMS), w)
            b = simd.dot_quads(b, simd.fill(packed[at + 1], TILE_BEAMS), w)
            c = simd.dot_quads(c, simd.fill(packed[at + 2], TILE_BEAMS), w)
            d = simd.dot_quads(d, simd.fill(packed[at + 3], TILE_BEAMS), w)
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
