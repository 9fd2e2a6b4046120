"""Splits the channels of 8-bit voltages into finer ones, and measures power.

Fine channel k of `split` is centred at (k + 1/2) / split - 1/2 of the coarse width, and white noise keeps
its variance. LANES spectra are made at once, one to a SIMD lane. Samples are turned into and out of that
order while they are still 8-bit, and are floats only for one FFT, so a batch stays in cache from input to
output.

A plain FFT keeps all of the S/N, but a strong signal leaks from it into every channel. With several taps it
becomes a polyphase filter bank, which confines the signal to a few.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels._voltages import check_output, flat_voltages
from chirpline.kernels.simd import LANES, aligned, fft
from chirpline.kernels.simd.jit import inlined, kernel

__all__ = ["cell_power", "channel_power", "channelise", "subband_power"]

SAMPLES = 2 * LANES  # complex samples in a vector
LIMIT = 127
WIDE = 4 * LANES  # complex samples whose power is measured at once: whole cache lines
WIDE_PARTS = 2 * WIDE
POINT = 2 * LANES  # floats in a point of the FFT

_FFT = fft.Fft(LANES, [fft.Pass(4), fft.Pass(2, turns=1 / 4), fft.Pass(2, turns=3 / 4)])
_run_fft = _FFT.transform


class _Batch(NamedTuple):
    """Shapes and buffers for LANES spectra. A row is the complex samples of one spectrum, in or out."""

    spectra: int
    split: int
    channels: int
    polarisations: int
    row: int
    padded: np.ndarray  # stands in for rows at either end of an array, where whole vectors would overrun
    samples: np.ndarray  # (tap, pair of samples in a row and lane)
    window: np.ndarray  # (tap, sample of a spectrum)
    work: np.ndarray


class _Input(NamedTuple):
    """Each antenna's voltages with their margins. Lengths and places count complex samples."""

    voltages: np.ndarray
    antenna_stride: int
    length: int
    margins: np.ndarray  # (antenna, before or after, sample)
    starts: np.ndarray


def _batch(voltages: np.ndarray, split: int, spectra: int, taps: int = 1) -> _Batch:
    channels, polarisations = voltages.shape[2:4]
    row = split * channels * polarisations
    size = LANES * SAMPLES * (row // SAMPLES + 2)
    buffers = aligned(size, np.int16), aligned((taps, size), np.int16), _window(taps, split)
    return _Batch(spectra, split, channels, polarisations, row, *buffers, aligned(split * POINT, np.float32))


@lru_cache(maxsize=8)
def _plan(split: int) -> fft.Plan:
    if split < 1 or split & (split - 1):
        raise ValueError(f"an FFT needs a power of two points, not {split}")
    fours, twos = divmod(split.bit_length() - 1, 2)
    return _FFT.plan((2,) * twos + (4,) * fours, shift=0.5 / split - 0.5)


@lru_cache(maxsize=8)
def _window(taps: int, split: int) -> np.ndarray:
    """A tapered sinc, a little wider than a channel so that less signal is lost between two."""
    times = (np.arange(taps * split) + 0.5) / split - taps / 2
    window = np.sinc(times * (1 + 0.3 / taps)) * np.cos(np.pi * times / taps)
    # Channels are centred on half-integer frequencies, so the taps alternate in sign.
    signs = (-1) ** abs(np.arange(taps) - taps // 2)[:, None]
    return (signs * window.reshape(taps, split) * np.sqrt(split / (window**2).sum())).astype(np.float32)


def _input(
    voltages: np.ndarray, samples: int, starts: Any = 0, margins: np.ndarray | None = None, overhang: int = 0
) -> _Input:
    antennas, length, channels, polarisations, _ = voltages.shape
    margins = np.empty((antennas, 2, 0, *voltages.shape[2:]), np.int8) if margins is None else margins
    starts, reach = np.broadcast_to(starts, antennas).astype(np.int64), margins.shape[2]
    if margins.shape != (antennas, 2, reach, *voltages.shape[2:]) or margins.dtype != np.int8:
        raise ValueError(f"margins {margins.shape} do not fit voltages {voltages.shape}")
    if starts.min() - overhang < -reach or starts.max() + samples + overhang > length + reach:
        raise ValueError(f"{samples} samples from {starts} are not all within the voltages and their margins")
    words = (
        np.ascontiguousarray(margins).view(np.int16).reshape(antennas, 2, reach * channels * polarisations)
    )
    words.flags.writeable = False
    return _Input(*flat_voltages(voltages), voltages[0].size // 2, words, starts * channels * polarisations)


def channel_power(voltages: np.ndarray, split: int) -> np.ndarray:
    """Mean |X|^2 over the whole spectra given, as float32 (antenna, channels * split, polarisation)."""
    batch = _batch(voltages, int(split), voltages.shape[1] // int(split))
    power = np.zeros((len(voltages), batch.channels * split, batch.polarisations))
    _add_power(_input(voltages, batch.spectra * split), _plan(int(split)), batch, power)
    return (power / (split * max(batch.spectra, 1))).astype(np.float32)


def channelise(
    voltages: np.ndarray,
    split: int,
    weights: np.ndarray,
    out: np.ndarray,
    starts: np.ndarray | int = 0,
    margins: np.ndarray | None = None,
    taps: int = 1,
) -> None:
    """Fill `out` with spectra times weights, rounded and clipped to +-127.

    voltages: int8 (antenna, time, channel, polarisation, 2). weights: complex (antenna, channels * split,
    polarisation). out: int8 (antenna, spectrum, channels * split, polarisation, 2). The voltages and `out`
    may be slices along time.

    Each antenna is read from its own sample in `starts`, which delays it for nothing. That may reach into
    `margins` (antenna, 2, time, channel, polarisation, 2): the samples before the voltages, and after.
    An odd number of `taps` reads `taps // 2` spectra further on either side.
    """
    if taps % 2 == 0 or (taps > 1 and split == 1):
        raise ValueError(f"taps must be odd, and 1 if nothing is split, not {taps}")
    batch = _batch(voltages, int(split), out.shape[1], taps)
    given = _input(voltages, batch.spectra * split, starts, margins, taps // 2 * split)
    shape = (batch.channels * split, batch.polarisations)
    scaled = np.empty((len(voltages), *shape), np.complex64)
    np.multiply(weights, np.float32(split**-0.5), out=scaled)
    if len(out) != len(voltages):
        raise ValueError(f"out has {len(out)} antennas, not {len(voltages)}")
    check_output(out[0], (batch.spectra, *shape, 2), np.int8)
    if split == 1 and batch.row % (LANES // 2) == 0:
        _weight(given, scaled, aligned((2, 2 * batch.row), np.float32), out[0], out.strides[0])
    else:
        turned = aligned(batch.padded.size, np.int16)
        _channelise(given, _plan(int(split)), batch, scaled, turned, out[0], out.strides[0])


def cell_power(voltages: np.ndarray, samples_per_bin: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """re^2 + im^2 in bins of at most 32,768 samples, summed over polarisations and over each axis in turn.

    The results are float32 (bin, channel), (antenna, channel) and (antenna, bin).
    """
    flat, antenna_stride = flat_voltages(voltages)
    antennas, samples, channels, polarisations, _ = voltages.shape
    bins, row = samples // samples_per_bin, channels * polarisations
    by_cell, by_input = (
        np.zeros((count, -(-row // LANES) * LANES), np.float32) for count in (bins, antennas)
    )
    by_time = np.empty((antennas, bins), np.float32)
    _cell_squares(flat, 2 * antenna_stride, int(samples_per_bin), row, by_cell, by_input, by_time)
    if polarisations == 2:
        by_cell, by_input = (sums[:, ::2] + sums[:, 1::2] for sums in (by_cell, by_input))
    return by_cell[:, :channels], by_input[:, :channels], by_time


def subband_power(voltages: np.ndarray, samples_per_bin: int, subbands: int) -> np.ndarray:
    """re^2 + im^2 summed over each bin, polarisation and subband, as float32 (antenna, bin, subband).

    Channels and samples past the last whole subband and bin are left out.
    """
    antennas, samples, channels, polarisations, _ = voltages.shape
    bins, width = samples // samples_per_bin, channels // subbands
    parts = voltages[:, : bins * samples_per_bin, : subbands * width]
    parts = parts.reshape(antennas, bins, samples_per_bin, subbands, width * polarisations * 2)
    return np.einsum("abtsi,abtsi->abs", parts, parts, dtype=np.int64).astype(np.float32)


@kernel
def _add_power(given: Any, plan: Any, batch: Any, power: Any) -> None:
    source, work = simd.pointer(given.voltages, np.int16), simd.pointer(batch.work, np.float32)
    for antenna in range(len(power)):
        for spectrum in range(0, batch.spectra, LANES):
            at = antenna * given.antenna_stride + spectrum * batch.row
            _turn_in(given, antenna, spectrum, 0, batch)
            for series in range(batch.channels * batch.polarisations):
                channel, polarisation = divmod(series, batch.polarisations)
                _transform(series, plan, batch)
                for k in range(batch.split):
                    real, imaginary = fft.get(work, plan.places[k], LANES)
                    squares = real * real + imaginary * imaginary
                    power[antenna, channel * batch.split + k, polarisation] += simd.total(squares)
                    simd.prefetch(source, at + (batch.row + series * batch.split + k) * LANES)


@kernel
def _channelise(
    given: Any, plan: Any, batch: Any, weights: Any, buffer: Any, out: Any, out_stride: int
) -> None:
    source, work = simd.pointer(given.voltages, np.int16), simd.pointer(batch.work, np.float32)
    factors, places = simd.pointer(weights, np.complex64), simd.pointer(plan.places, np.int64)
    turned, target = simd.pointer(buffer, np.int32), simd.pointer(out, np.int16)
    for antenna in range(len(weights)):
        origin = antenna * given.antenna_stride + given.starts[antenna]
        for spectrum in range(0, batch.spectra, LANES):
            at, left = spectrum * batch.row, batch.spectra - spectrum
            for tap in range(len(batch.window)):
                _turn_in(given, antenna, spectrum, tap, batch)
            for series in range(batch.channels * batch.polarisations):
                channel, polarisation = divmod(series, batch.polarisations)
                _transform(series, plan, batch)
                for k in range(batch.split):
                    sample = (channel * batch.split + k) * batch.polarisations + polarisation
                    x = fft.times(fft.get(work, places[k], LANES), factors[antenna * batch.row + sample])
                    _quantise(x, turned, sample)
                    ahead = at + (series * batch.split + k) * LANES
                    simd.prefetch(source, origin + ahead + LANES * batch.row)
                    simd.prefetch(target, antenna * (out_stride // 2) + ahead)
            _turn_out(turned, target, antenna * (out_stride // 2) + at, left, batch)


@kernel
def _weight(given: Any, weights: Any, buffer: Any, out: Any, out_stride: int) -> None:
    """Channels that need no splitting need no turning either. A row is a whole number of vectors."""
    voltages, margins = simd.pointer(given.voltages, np.int8), simd.pointer(given.margins, np.int8)
    parts, factors = simd.pointer(weights, np.float32), simd.pointer(buffer, np.float32)
    target, row = simd.pointer(out, np.int8), buffer.shape[1]
    for antenna in range(len(weights)):
        for at in range(0, row, 2):
            real, imaginary = parts[antenna * row + at], parts[antenna * row + at + 1]
            factors[at], factors[at + 1] = real, real
            factors[row + at], factors[row + at + 1] = -imaginary, imaginary
        for spectrum in range(len(out)):
            is_margin, first = _find(given, antenna, given.starts[antenna] + spectrum * row // 2)
            source, to = margins if is_margin else voltages, antenna * out_stride + spectrum * row
            for at in range(0, row, LANES):
                x = simd.convert(simd.load(source, 2 * first + at, LANES), np.float32)
                x = x * simd.load(factors, at, LANES) + simd.swap_pairs(x) * simd.load(
                    factors, row + at, LANES
                )
                simd.store(target, to + at, simd.convert(_to_byte(x), np.int8))


@inlined
def _find(given: Any, antenna: int, sample: int) -> tuple[bool, int]:
    """Whether a sample is in the margins or the voltages, and where."""
    if 0 <= sample < given.length:
        return False, antenna * given.antenna_stride + sample
    return True, (2 * antenna + 1) * given.margins.shape[2] + (
        sample if sample < 0 else sample - given.length
    )


@inlined
def _overruns(spectra_left: int, row: int) -> bool:
    return (spectra_left - LANES) * row < -row % SAMPLES


@inlined
def _turn_in(given: Any, antenna: int, spectrum: int, tap: int, batch: Any) -> None:
    source = simd.pointer(given.voltages, np.int16)
    first = given.starts[antenna] + (spectrum + tap - len(batch.window) // 2) * batch.row
    at, wanted = antenna * given.antenna_stride + first, min(batch.spectra - spectrum, LANES) * batch.row
    if (
        first < 0
        or first + LANES * batch.row + -batch.row % SAMPLES > given.length
        or wanted < LANES * batch.row
    ):
        padded, done = simd.pointer(batch.padded, np.int16), 0
        for end in (min(-first, wanted), min(given.length - first, wanted), wanted):
            is_margin, at = _find(given, antenna, first + done)
            piece = simd.pointer(given.margins, np.int16) if is_margin else source
            for i in range(end - done):
                padded[done + i] = piece[at + i]
            done = max(done, end)
        for i in range(wanted, LANES * batch.row):
            padded[i] = 0
        source, at = padded, 0
    samples = simd.pointer(batch.samples, np.int16)
    for column in range(0, batch.row, SAMPLES):
        simd.transpose(
            source, at + column, batch.row, samples, tap * batch.samples.shape[1] + column * LANES, SAMPLES
        )


@inlined
def _turn_out(turned: Any, target: Any, at: int, spectra_left: int, batch: Any) -> None:
    padded, overruns = simd.pointer(batch.padded, np.int16), _overruns(spectra_left, batch.row)
    rows, start = (padded, 0) if overruns else (target, at)
    # Backwards, so that what a row's last vector spills into the next row is overwritten.
    for column in range((batch.row - 1) // SAMPLES * SAMPLES, -1, -SAMPLES):
        simd.transpose(turned, column * LANES // 2, LANES, rows, start + column, batch.row)
    if overruns:
        for i in range(min(spectra_left, LANES) * batch.row):
            target[at + i] = padded[i]


@inlined
def _transform(series: int, plan: Any, batch: Any) -> None:
    """Leave the spectra of one channel and polarisation in `batch.work`."""
    samples, work = simd.pointer(batch.samples, np.int32), simd.pointer(batch.work, np.float32)
    window, taps = simd.pointer(batch.window, np.float32), len(batch.window)
    for n in range(batch.split):
        sample = n * batch.channels * batch.polarisations + series
        real, imaginary = _sample(samples, 0, sample)
        if taps > 1:
            real, imaginary = real * window[n], imaginary * window[n]
            for tap in range(1, taps):
                other = _sample(samples, tap * batch.samples.shape[1] // 2, sample)
                factor = window[tap * batch.split + n]
                real, imaginary = real + other[0] * factor, imaginary + other[1] * factor
        fft.put(work, n * POINT, LANES, real, imaginary)
    _run_fft(work, plan, work)


@inlined
def _sample(samples: Any, origin: int, sample: int) -> Any:
    pair, shift = simd.load(samples, origin + (sample >> 1) * LANES, LANES), 16 * (sample & 1)
    real, imaginary = (pair << (24 - shift)) >> 24, (pair << (16 - shift)) >> 24
    return simd.convert(real, np.float32), simd.convert(imaginary, np.float32)


@inlined
def _quantise(x: Any, turned: Any, sample: int) -> None:
    """Write one sample of each lane's row. The first of a pair must come before the second."""
    at, both = (sample >> 1) * LANES, _to_byte(x[0]) | _to_byte(x[1]) << 8
    if sample & 1:
        both = both << 16 | simd.load(turned, at, LANES)
    simd.store(turned, at, both)


@inlined
def _to_byte(x: Any) -> Any:
    low, high = simd.fill(np.float32(-LIMIT), LANES), simd.fill(np.float32(LIMIT), LANES)
    clipped = simd.minimum(high, simd.maximum(low, x))
    return simd.reinterpret(clipped + simd.ROUNDER, np.int32) & 0xFF


@kernel
def _cell_squares(
    voltages: Any, antenna_stride: int, rows: int, row: int, by_cell: Any, by_input: Any, by_time: Any
) -> None:
    """A bin is `rows` of `row` complex samples."""
    source, pitch = simd.pointer(voltages, np.int8), by_cell.shape[1]
    cells, inputs = simd.pointer(by_cell, np.float32), simd.pointer(by_input, np.float32)
    for antenna in range(len(by_time)):
        for time in range(len(by_cell)):
            start, total = antenna * antenna_stride + 2 * time * rows * row, np.float32(0)
            sums = cells, time * pitch, inputs, antenna * pitch
            for column in range(0, row - WIDE + 1, WIDE):
                squares = simd.fill(np.int32(0), WIDE)
                for i in range(rows):
                    squares = _add_squares(
                        squares, simd.load(source, start + 2 * (i * row + column), WIDE_PARTS)
                    )
                total += _add_to_sums(squares, sums, column)
            for column in range(row - row % WIDE, row, LANES):
                last, left = simd.fill(np.int32(0), LANES), 2 * (row - column)
                for i in range(rows):
                    last = _add_squares(
                        last, simd.load_first(source, start + 2 * (i * row + column), SAMPLES, left)
                    )
                total += _add_to_sums(last, sums, column)
            by_time[antenna, time] = total


@inlined
def _add_squares(squares: Any, parts: Any) -> Any:
    words = simd.convert(parts, np.int16)
    return simd.dot_pairs(squares, words, words)


@inlined
def _add_to_sums(squares: Any, sums: Any, column: int) -> Any:
    cells, cell, inputs, own = sums
    power, count = simd.convert(squares, np.float32), simd.lanes(squares)
    simd.store(cells, cell + column, simd.load(cells, cell + column, count) + power)
    simd.store(inputs, own + column, simd.load(inputs, own + column, count) + power)
    return simd.total(power)
