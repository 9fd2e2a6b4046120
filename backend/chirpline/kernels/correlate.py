"""Cross products of 8-bit voltages, exactly, in integers.

Each 32-bit lane holds two complex samples that belong to the same sum, and one 8-bit dot product adds both
to the real or the imaginary part. That instruction wants one side unsigned, so antenna p enters as (re +
128, im + 128) for the real part and (im + 128, 127 - re) for the imaginary part: both fit a byte, even for
-128. What the offsets add depends on antenna q alone. It is q's product with a silent antenna, and is taken
off.

Without VNNI, that dot product takes several instructions. But AVX2 has one that adds into 16 bits, and it is
exact for *faint* voltages, such as equalised noise. Each buffer is checked, and goes the quick way if it can.

The work is cut into *strips*, each a run of vectors (*steps*) summed lane by lane. Narrow channel groups lie
*abreast*, one to a lane, and need no sum across lanes. A wide group has a strip to itself, folded at the end.
Strips are packed into a buffer that fits the cache, then multiplied one antenna by four in registers.
"""

from typing import Any, NamedTuple

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels._voltages import check_dumps, check_output, flat_voltages
from chirpline.kernels.simd import HAS_BYTE_DOT, HAS_SHORT_DOT, LANES, aligned
from chirpline.kernels.simd.jit import inlined, kernel

__all__ = ["cross_products"]

SAMPLES = 2 * LANES  # complex samples in a vector
TILE = 4  # antennas q at a time; as many silent ones come first in the buffer, to fill the last tile
# Steps between flushes to float64. A step adds at most 2**16 to a lane, so even a folded sum fits int32.
# Over 64 steps, noise of up to 13 counts rms is faint.
MAX_STEPS = 128 if HAS_BYTE_DOT else 64
PACKED_STEPS = 2 * MAX_STEPS  # for each antenna, over all the strips in the buffer


class _Layout(NamedTuple):
    """Where a dump's samples lie: `rows` of `row` samples, each beginning with `groups` runs of `run`."""

    antennas: int
    antenna_stride: int
    dump_stride: int
    rows: int
    row: int
    groups: int
    run: int
    abreast: bool
    strips: int
    steps: int


def cross_products(
    voltages: np.ndarray, samples_per_dump: int, channels_per_sum: int, out: np.ndarray
) -> None:
    """Sum v_p conj(v_q) over each dump's samples, its polarisations and each group of adjacent channels.

    voltages: int8 (antenna, time, channel, polarisation, 2). out: complex64 or complex128 (dump, baseline,
    channels // channels_per_sum), with p < q in `numpy.triu_indices` order. Sums are exact until they are
    rounded, once, to the type of `out`.
    """
    flat, antenna_stride = flat_voltages(voltages)
    antennas, samples, channels, polarisations, _ = voltages.shape
    groups = channels // channels_per_sum
    check_dumps(len(out), samples_per_dump, samples)
    check_output(out, (len(out), antennas * (antennas - 1) // 2, groups), np.complex64, np.complex128)
    if not out.size:
        return
    rows, row, run = int(samples_per_dump), channels * polarisations, int(channels_per_sum) * polarisations
    if run == row:
        rows, row, run = 1, rows * row, rows * row
    abreast = groups > 1 and run < LANES
    strips = -(-groups // LANES) if abreast else groups
    steps = -(-rows * run // 2) if abreast else rows * -(-run // SAMPLES)
    layout = _Layout(
        antennas, antenna_stride, rows * row, rows, row, int(groups), run, bool(abreast), int(strips), steps
    )
    # The spare step keeps the antennas out of each other's cache sets.
    packed = aligned((TILE + antennas, PACKED_STEPS + 1, SAMPLES), np.int16)
    packed[:TILE] = 0
    parts = out.view(out.real.dtype)
    _correlate(flat, layout, packed, np.empty(parts[0].size if steps > MAX_STEPS else 0), parts)


@kernel
def _correlate(voltages: Any, layout: Any, buffer: Any, carried: Any, out: Any) -> None:
    source, packed = simd.pointer(voltages, np.int16), simd.pointer(buffer, np.int16)
    pitch = buffer.shape[1] * SAMPLES
    for dump in range(len(out)):
        for step in range(0, layout.steps, MAX_STEPS):
            steps = min(MAX_STEPS, layout.steps - step)
            next_steps = dump * layout.dump_stride + layout.dump_stride * (step + steps) // layout.steps
            sink = (
                simd.pointer(out, out.dtype),
                dump * out.shape[1] * out.shape[2],
                simd.pointer(carried, np.float64),
                step == 0,
                step + steps == layout.steps,
            )
            for strip in range(0, layout.strips, PACKED_STEPS // steps):
                strips = min(PACKED_STEPS // steps, layout.strips - strip)
                is_faint = HAS_SHORT_DOT and not HAS_BYTE_DOT
                for antenna in range(layout.antennas):
                    start = antenna * layout.antenna_stride + dump * layout.dump_stride
                    for s in range(strips):
                        to = (TILE + antenna) * pitch + s * steps * SAMPLES
                        if layout.abreast:
                            _pack_abreast(source, start, layout, strip + s, step, steps, packed, to)
                        else:
                            _pack_runs(source, start, layout, strip + s, step, steps, packed, to)
                        is_faint = is_faint and _is_faint(packed, to, steps)
                upcoming = source, next_steps + strip * steps * SAMPLES
                if is_faint:  # as a constant, so that each way gets a loop of its own
                    _multiply(packed, pitch, layout, strip, strips, steps, upcoming, sink, out.dtype, True)
                else:
                    _multiply(packed, pitch, layout, strip, strips, steps, upcoming, sink, out.dtype, False)


@inlined
def _copy(source: Any, at: int, stride: int, steps: int, packed: Any, to: int) -> None:
    for i in range(steps):
        simd.store(packed, to + i * SAMPLES, simd.load(source, at + i * stride, SAMPLES))


@inlined
def _pack_runs(
    source: Any, start: int, layout: Any, strip: int, step: int, steps: int, packed: Any, to: int
) -> None:
    """A group to a strip: its run in each row in turn, padded with zeros to whole vectors."""
    start += strip * layout.run
    if layout.run == SAMPLES:
        _copy(source, start + step * layout.row, layout.row, steps, packed, to)
        return
    row, vector = divmod(step, layout.steps // layout.rows)
    at, done = start + row * layout.row, vector * SAMPLES
    for i in range(steps):
        simd.store(packed, to + i * SAMPLES, simd.load_first(source, at + done, SAMPLES, layout.run - done))
        done += SAMPLES
        if done >= layout.run:
            at, done = at + layout.row, 0


@inlined
def _pack_abreast(
    source: Any, start: int, layout: Any, strip: int, step: int, steps: int, packed: Any, to: int
) -> None:
    """A group to a lane: each step takes its next two samples."""
    run, lanes = layout.run, min(LANES, layout.groups - strip * LANES)
    start += strip * LANES * run
    if lanes == LANES and run == 2:
        _copy(source, start + step * layout.row, layout.row, steps, packed, to)
        return
    row, column = divmod(2 * step, run)
    for at in range(to, to + steps * SAMPLES, SAMPLES):
        first = start + row * layout.row + column
        row, column = (row, column + 1) if column + 1 < run else (row + 1, 0)
        second, paired = start + row * layout.row + column, row < layout.rows
        row, column = (row, column + 1) if column + 1 < run else (row + 1, 0)
        if lanes == LANES and run == 1 and paired:
            simd.store(
                packed, at, simd.interleave(simd.load(source, first, LANES), simd.load(source, second, LANES))
            )
            continue
        for lane in range(LANES):
            if lane < lanes:  # the others never reach the output
                packed[at + 2 * lane] = source[first + lane * run]
                packed[at + 2 * lane + 1] = source[second + lane * run] if paired else 0


@inlined
def _is_faint(packed: Any, at: int, steps: int) -> bool:
    """Whether 16 bits hold a strip's sums, which by the Cauchy-Schwarz inequality are below its powers.

    Offsets may wrap, but one product must not saturate: a power up to 2**13 keeps |re| + |im| within 128.
    """
    total = peak = simd.fill(np.int16(0), SAMPLES)
    for i in range(steps):
        samples = simd.load(packed, at + i * SAMPLES, SAMPLES)
        real, imaginary = (samples << 8) >> 8, samples >> 8
        power = simd.add_saturating(real * real, imaginary * imaginary)
        total, peak = simd.add_saturating(total, power), simd.maximum(peak, power)
    return simd.largest(total) < 2**15 - 1 and simd.largest(peak) <= 2**13


@inlined
def _multiply(
    packed: Any,
    pitch: int,
    layout: Any,
    strip: int,
    strips: int,
    steps: int,
    upcoming: Any,
    sink: Any,
    dtype: Any,
    is_faint: bool,
) -> None:
    """All baselines of the packed strips. Antenna -1 is silent, and gives the offsets.

    Meanwhile the tiles take turns to fetch each antenna's next voltages, at a `pace` (samples a step) that
    covers as many as are packed now.
    """
    zero = simd.fill(np.int32(0), LANES)
    nothing = (zero, zero)
    source, ahead = upcoming
    pace, turn = -(-SAMPLES * 2 * TILE // (layout.antennas + TILE)), 0
    for q in range(layout.antennas - TILE, 1 - TILE, -TILE):
        for s in range(strips):
            at = s * steps * SAMPLES
            offsets = nothing, nothing, nothing, nothing
            for p in range(-1, q + TILE - 1):
                fetch = source, turn * layout.antenna_stride + ahead, pace
                turn, ahead = (turn + 1, ahead) if turn + 1 < layout.antennas else (0, ahead + steps * pace)
                p_at, q_at = at + (TILE + p) * pitch, at + (TILE + q) * pitch
                a, b, c, d = _tile(packed, p_at, q_at, pitch, steps, offsets, fetch, is_faint)
                if p < 0:
                    offsets = (
                        _negated(a, is_faint),
                        _negated(b, is_faint),
                        _negated(c, is_faint),
                        _negated(d, is_faint),
                    )
                    continue
                if is_faint:
                    a, b, c, d = _widened(a), _widened(b), _widened(c), _widened(d)
                baseline = p * (2 * layout.antennas - p - 3) // 2 + q - 1
                if p < q:
                    _flush(a, baseline, strip + s, layout, sink, dtype)
                if p < q + 1:
                    _flush(b, baseline + 1, strip + s, layout, sink, dtype)
                if p < q + 2:
                    _flush(c, baseline + 2, strip + s, layout, sink, dtype)
                _flush(d, baseline + 3, strip + s, layout, sink, dtype)


@inlined
def _negated(sums: Any, is_faint: bool) -> Any:
    if is_faint:
        real, imaginary = simd.reinterpret(sums[0], np.int16), simd.reinterpret(sums[1], np.int16)
        return simd.reinterpret(real * -1, np.int32), simd.reinterpret(imaginary * -1, np.int32)
    return sums[0] * -1, sums[1] * -1


@inlined
def _widened(sums: Any) -> Any:
    """Add up the two 16-bit sums in each lane."""
    zero, ones = simd.fill(np.int32(0), LANES), simd.fill(np.int16(1), SAMPLES)
    return simd.dot_pairs(zero, sums[0], ones), simd.dot_pairs(zero, sums[1], ones)


@inlined
def _tile(
    packed: Any, p_at: int, q_at: int, pitch: int, steps: int, sums: Any, fetch: Any, is_faint: bool
) -> Any:
    a, b, c, d = sums
    source, ahead, pace = fetch
    for i in range(steps):
        simd.prefetch(source, ahead + i * pace)
        p = simd.load(packed, p_at + i * SAMPLES, SAMPLES)
        for_real = p ^ 0x8080
        for_imaginary = simd.reinterpret(simd.swap_pairs(simd.reinterpret(p, np.int8)), np.int16) ^ 0x7F80
        at = q_at + i * SAMPLES
        a = _add_products(a, for_real, for_imaginary, simd.load(packed, at, SAMPLES), is_faint)
        b = _add_products(b, for_real, for_imaginary, simd.load(packed, at + pitch, SAMPLES), is_faint)
        c = _add_products(c, for_real, for_imaginary, simd.load(packed, at + 2 * pitch, SAMPLES), is_faint)
        d = _add_products(d, for_real, for_imaginary, simd.load(packed, at + 3 * pitch, SAMPLES), is_faint)
    return a, b, c, d


@inlined
def _add_products(sums: Any, for_real: Any, for_imaginary: Any, q: Any, is_faint: bool) -> Any:
    if HAS_SHORT_DOT and is_faint:
        return simd.dot_shorts(sums[0], for_real, q), simd.dot_shorts(sums[1], for_imaginary, q)
    return simd.dot_quads(sums[0], for_real, q), simd.dot_quads(sums[1], for_imaginary, q)


@inlined
def _flush(sums: Any, baseline: int, strip: int, layout: Any, sink: Any, dtype: Any) -> None:
    """Pass one baseline's sums on: to the output after a dump's last steps, and until then to `carried`."""
    out, dump_at, carried, first, last = sink
    if layout.abreast:
        at, valid = 2 * (baseline * layout.groups + strip * LANES), 2 * (layout.groups - strip * LANES)
        parts = simd.interleave(sums[0], sums[1])
        if first and last and valid >= SAMPLES:
            simd.store(out, dump_at + at, simd.convert(parts, dtype))
            simd.prefetch(out, dump_at + at + 2 * SAMPLES)
            simd.prefetch(out, dump_at + at + 2 * SAMPLES + LANES)
            return
        wide = simd.convert(parts, np.float64)
        if not first:
            wide = wide + simd.load_first(carried, at, SAMPLES, valid)
        if last:
            simd.store_first(out, dump_at + at, simd.convert(wide, dtype), valid)
        else:
            simd.store_first(carried, at, wide, valid)
    else:
        at = 2 * (baseline * layout.groups + strip)
        real, imaginary = np.float64(simd.total(sums[0])), np.float64(simd.total(sums[1]))
        if not first:
            real, imaginary = real + carried[at], imaginary + carried[at + 1]
        if last:
            out[dump_at + at], out[dump_at + at + 1] = real, imaginary
        else:
            carried[at], carried[at + 1] = real, imaginary
