"""The correlator, channeliser and beamformer beside BLAS and scipy, and the core's own peak rates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
from scipy.linalg.blas import cherk

from chirpline.bench.timing import Result, best_seconds
from chirpline.kernels import simd
from chirpline.kernels.beamform import TILE_BEAMS, beam_power, prepare
from chirpline.kernels.channelise import cell_power, channelise
from chirpline.kernels.correlate import cross_products
from chirpline.kernels.simd.jit import kernel

_MACS = "G complex MAC/s"
_SAMPLES = "M samples/s"
_POLARISATIONS = 2
_BLOCK_SAMPLES = 1 << 16  # for each antenna and polarisation, over all channels
_WIDE = TILE_BEAMS  # four sums this wide keep the multipliers busy, and fit the registers
_PEAK_STEPS = 1 << 16


def measure() -> Iterator[Result]:
    yield from _peaks()
    for antennas in 16, 36:
        yield _correlate(antennas, channels=1, samples_per_dump=2048, groups=1, target=3)
        yield _correlate(antennas, channels=256, samples_per_dump=64, groups=16, target=3)
        yield _correlate(antennas, channels=256, samples_per_dump=32, groups=256, target=3)
    for split in 256, 4096:
        yield _channelise(split)
    yield _cell_power()
    yield _beams(antennas=36, beams=256, samples_per_dump=64, target=0.7)
    yield _beams(antennas=12, beams=1024, samples_per_dump=16)


def _voltages(antennas: int, samples: int, channels: int) -> np.ndarray:
    """Noise at the level to which conditioning equalises it."""
    shape = antennas, samples, channels, _POLARISATIONS, 2
    return np.random.default_rng(0).normal(0, 12, shape).round().astype(np.int8)


def _peaks() -> Iterator[Result]:
    """A complex multiply-add is four real ones. 8-bit dot products, if any, double the int16 peak."""
    integers, floats = np.ones(4 * _WIDE, np.int32), np.zeros(4 * _WIDE, np.float32)
    integer_s, float_s = best_seconds(lambda: _integer_peak(integers), lambda: _float_peak(floats))
    lanes = _PEAK_STEPS * 4 * _WIDE / 1e9
    yield Result("peak of one core, int16", lanes / 2 / integer_s, _MACS)
    yield Result("peak of one core, float32", lanes / 4 / float_s, _MACS)


@kernel
def _integer_peak(memory: Any) -> None:
    words = simd.pointer(memory, np.int32)
    w = a = b = c = d = simd.load(words, 0, _WIDE)
    for step in range(_PEAK_STEPS):
        at = step & 7
        a = simd.dot_pairs(a, w, simd.fill(words[at], _WIDE))
        b = simd.dot_pairs(b, w, simd.fill(words[at + 1], _WIDE))
        c = simd.dot_pairs(c, w, simd.fill(words[at + 2], _WIDE))
        d = simd.dot_pairs(d, w, simd.fill(words[at + 3], _WIDE))
    simd.store(words, 0, a ^ b ^ c ^ d)


@kernel
def _float_peak(memory: Any) -> None:
    words = simd.pointer(memory, np.float32)
    w = a = b = c = d = simd.load(words, 0, _WIDE)
    for step in range(_PEAK_STEPS):
        at = step & 7
        a, b, c, d = a + w * words[at], b + w * words[at + 1], c + w * words[at + 2], d + w * words[at + 3]
    simd.store(words, 0, a + b + c + d)


def _correlate(antennas: int, channels: int, samples_per_dump: int, groups: int, target: float) -> Result:
    """The peer converts one dump at a time, in cache. Its data is reordered beforehand, for nothing."""
    voltages = _voltages(antennas, _BLOCK_SAMPLES // channels, channels)
    dumps, baselines = voltages.shape[1] // samples_per_dump, antennas * (antennas - 1) // 2
    out = np.empty((dumps, baselines, groups), np.complex64)
    ordered = voltages.reshape(antennas, dumps, samples_per_dump, groups, -1).transpose(1, 3, 0, 2, 4).copy()
    floats = np.empty(ordered.shape[1:], np.float32)
    matrices = [matrix.T for matrix in floats.reshape(groups, antennas, -1).view(np.complex64)]

    def blas() -> None:
        for dump in ordered:
            floats[:] = dump
            for matrix in matrices:
                cherk(1.0, matrix, trans=2)

    seconds = best_seconds(lambda: cross_products(voltages, samples_per_dump, channels // groups, out), blas)
    ours, peer = (baselines * _BLOCK_SAMPLES * _POLARISATIONS / 1e9 / s for s in seconds)
    name = f"cross products, {antennas} antennas" + (f", {groups} bands" if groups > 1 else "")
    return Result(name, ours, _MACS, "cherk with conversion", peer, target)


def _channelise(split: int, antennas: int = 16) -> Result:
    """The peer only transforms, floats that are in cache: no conversion, weights or rounding."""
    voltages = _voltages(antennas, _BLOCK_SAMPLES, 1)
    weights = np.ones((antennas, split, _POLARISATIONS), np.complex64)
    out = np.empty((antennas, _BLOCK_SAMPLES // split, split, _POLARISATIONS, 2), np.int8)
    batch = np.zeros((32768 // split, split), np.complex64)
    ours_s, peer_s = best_seconds(
        lambda: channelise(voltages, split, weights, out), lambda: scipy.fft.fft(batch, overwrite_x=True)
    )
    ours, peer = voltages.size / 2e6 / ours_s, batch.size / 1e6 / peer_s
    return Result(f"channelise, {split} channels", ours, _SAMPLES, "bare scipy.fft", peer)


def _cell_power(antennas: int = 16, channels: int = 256) -> Result:
    voltages = _voltages(antennas, _BLOCK_SAMPLES // channels, channels)
    copy = np.empty_like(voltages)
    seconds = best_seconds(lambda: cell_power(voltages, 16), lambda: np.copyto(copy, voltages))
    ours, peer = (voltages.size / 2e6 / s for s in seconds)
    return Result("power for flagging", ours, _SAMPLES, "memory copy", peer)


def _beams(antennas: int, beams: int, samples_per_dump: int, target: float | None = None) -> Result:
    """The peer is one channel's real product of stacked parts, in cache: no conversion or detection."""
    samples, channels = 128, 32
    voltages = _voltages(antennas, samples, channels)
    weights = prepare(np.exp(2j * np.pi * np.random.default_rng(0).random((channels, antennas, beams))))
    out = np.empty((samples // samples_per_dump, beams, channels), np.float32)
    left = np.ones((samples * _POLARISATIONS, 2 * antennas), np.float32)
    right = np.ones((2 * antennas, 2 * beams), np.float32)
    product = left @ right
    ours_s, peer_s = best_seconds(
        lambda: beam_power(voltages, weights, samples_per_dump, out),
        lambda: np.matmul(left, right, out=product),
    )
    macs = antennas * beams * samples * _POLARISATIONS / 1e9
    name = f"beams, {antennas} antennas, {beams} beams"
    return Result(name, channels * macs / ours_s, _MACS, "bare sgemm", macs / peer_s, target)
