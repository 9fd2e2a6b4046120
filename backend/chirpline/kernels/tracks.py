"""Boxcars that follow a dispersed track through a dynamic spectrum, at any fraction of a sample."""

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels.simd.jit import kernel


@kernel
def running_pairs(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """What `track_sums` reads, from two arrays (channel, time)."""
    running = np.empty((len(values), values.shape[1] + 1, 2))
    for channel in range(len(values)):
        running[channel, 0] = total = variance = 0.0
        for time in range(values.shape[1]):
            total, variance = total + values[channel, time], variance + variances[channel, time]
            running[channel, time + 1, 0], running[channel, time + 1, 1] = total, variance
    return running


@kernel(fastmath=True)
def track_sums(
    running: np.ndarray, origins: np.ndarray, fractions: np.ndarray, tracks: np.ndarray, out: np.ndarray
) -> None:
    """Adds each track's sum and its variance to `out` (track, group, 2), a group being adjacent channels.

    `running` (channel, time + 1, 2) holds running totals of the data and of its variance, from each channel's
    own sample in `origins`. A track is (centre at fraction 0, sweep, width) in samples, sample i covering
    i to i + 1; its width is at least 1.
    """
    channels, samples = running.shape[0], running.shape[1] - 1
    for channel in range(channels):
        row, group = running[channel], channel * out.shape[1] // channels
        for track in range(len(tracks)):
            centre = tracks[track, 0] + tracks[track, 1] * fractions[channel] - origins[channel]
            start = min(max(centre - tracks[track, 2] / 2, 0.0), samples - 1e-6)
            end = min(max(centre + tracks[track, 2] / 2, 0.0), samples - 1e-6)
            first, last = int(start), int(end)
            head, tail = (end - start, 0.0) if first == last else (first + 1 - start, end - last)
            inner = max(last, first + 1)
            for part in range(2):
                out[track, group, part] += (
                    head * (row[first + 1, part] - row[first, part])
                    + (row[inner, part] - row[first + 1, part])
                    + tail * (row[last + 1, part] - row[last, part])
                )
                head, tail = head * head, tail * tail


@kernel(fastmath=True)
def collapse(data: np.ndarray, origins: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums (element, channel, part, time) over time, with `weights` (channel, time from its origin)."""
    elements, channels, parts, samples = data.shape
    out = np.zeros((elements, channels, parts), np.float32)
    for element in range(elements):
        for channel in range(channels):
            origin = origins[channel]
            for part in range(parts):
                # Each row is in other memory, so the next element's is fetched meanwhile.
                ahead = simd.pointer(np.int64(data.ctypes.data) + (element + 1) * data.strides[0], np.int8)
                simd.prefetch(ahead, channel * data.strides[1] + part * data.strides[2] + 4 * origin)
                total = np.float32(0)
                for time in range(max(origin, 0), min(origin + weights.shape[1], samples)):
                    total += weights[channel, time - origin] * data[element, channel, part, time]
                out[element, channel, part] = total
    return out


@kernel(fastmath=True)
def weighted_sum(data: np.ndarray, weights: np.ndarray, origins: np.ndarray, length: int) -> np.ndarray:
    """(channel, `length` times from its origin) from data (element, channel, part, time) and weights
    (element, channel, part)."""
    elements, channels, parts, samples = data.shape
    out = np.zeros((channels, length), np.float32)
    for channel in range(channels):
        first = min(max(origins[channel], 0), samples)
        end = max(min(origins[channel] + length, samples), first)
        row = out[channel, max(first - origins[channel], 0) :]
        for element in range(elements):
            for part in range(parts):
                weight = weights[element, channel, part]
                if weight != 0:
                    source = data[element, channel, part, first:end]
                    for time in range(end - first):
                        row[time] += weight * source[time]
    return out


@kernel(fastmath=True)
def subtract_source(data: np.ndarray, response: np.ndarray, origins: np.ndarray, beam: np.ndarray) -> None:
    """From data (element, channel, part, time), take `response` (element, channel, part) times `beam`
    (channel, time from its origin)."""
    elements, channels, parts, samples = data.shape
    for element in range(elements):
        for channel in range(channels):
            origin = origins[channel]
            for part in range(parts):
                for time in range(max(origin, 0), min(origin + beam.shape[1], samples)):
                    data[element, channel, part, time] -= (
                        response[element, channel, part] * beam[channel, time - origin]
                    )


@kernel(fastmath=True)
def step_sums(
    running: np.ndarray, subbands: np.ndarray, starts: np.ndarray, ends: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """(element, step, part, trial) from running totals (element, subband, part, time + 1).

    Step g of trial i sums sub-band `subbands[g]` from `starts[g, i]` to `ends[g, i]`, times `scale[i]`.
    """
    elements, _, parts, _ = running.shape
    out = np.empty((elements, len(subbands), parts, len(scale)), np.float32)
    if not out.size:
        return out
    totals, element_stride = simd.pointer(running, np.float32), running[0].size
    lowest, highest = np.empty(len(subbands), np.int64), np.empty(len(subbands), np.int64)
    for step in range(len(subbands)):
        lowest[step], highest[step] = starts[step].min(), ends[step].max()
    for element in range(elements):
        for step in range(len(subbands)):
            for part in range(parts):
                row = running[element, subbands[step], part]
                # Rows lie pages apart, so the CPU cannot guess the next element's.
                ahead = (element + 1) * element_stride + (subbands[step] * parts + part) * len(row)
                for time in range(lowest[step], min(highest[step] + 16, lowest[step] + 512), 16):
                    simd.prefetch(totals, ahead + time)
                for trial in range(len(scale)):
                    total = row[np.uint32(ends[step, trial])] - row[np.uint32(starts[step, trial])]
                    out[element, step, part, trial] = total * scale[trial]
    return out


@kernel
def running_totals(rows: np.ndarray, out: np.ndarray) -> None:
    """out[row, t] is the sum of the row's first t values. Two rows at a time hide the adder's latency."""
    for row in range(0, len(rows), 2):
        other = min(row + 1, len(rows) - 1)
        first = second = out[row, 0] = out[other, 0] = 0.0
        for time in range(rows.shape[1]):
            first, second = first + rows[row, time], second + rows[other, time]
            out[row, time + 1], out[other, time + 1] = first, second
