"""Imaging by look-up: each baseline's spectrum is transformed once into a table over delay, and a pixel is
the sum of one entry per baseline. The last axis of a table runs over images, and is the vector axis."""

from typing import Any

import numpy as np

from chirpline.kernels import simd
from chirpline.kernels.simd import aligned
from chirpline.kernels.simd.jit import inlined, kernel

PATCH_PIXELS = 1024
_IMAGES = 4 * simd.LANES  # summed at once
_GROUP = 8  # baselines between visits to a patch's sums


def delay_table(
    spectra: np.ndarray, steering: np.ndarray, shapes: np.ndarray, halves: np.ndarray
) -> np.ndarray:
    """(entry, image) from `spectra` (baseline, number, image), each baseline's entries after the last's.

    `steering` (span, freedom, number) is symmetric about zero delay, and a baseline takes `halves` spans
    on either side. `shapes` (entry, freedom) then gives the entries of each.
    """
    (span, freedom), images, middle = shapes.shape, spectra.shape[-1], len(steering) // 2
    size = 2 * int(halves.sum()) * span * images
    memory = aligned(size + images + _IMAGES, np.float32)  # a spare entry, and room to read whole vectors
    memory[size:] = 0
    table, end = memory[:size].reshape(-1, span, images), 0
    if span == 1 and images > 1:
        _short_tables(np.ascontiguousarray(spectra), steering, halves, memory)
        return table[:, 0]
    for spectrum, half in zip(spectra, halves.tolist(), strict=True):
        few = steering[middle - half : middle + half].reshape(2 * half * freedom, -1) @ spectrum
        out, end = table[end : end + 2 * half], end + 2 * half
        if images == 1:
            np.matmul(few.reshape(-1, freedom), shapes.T, out[..., 0])
        else:
            np.matmul(shapes, few.reshape(-1, freedom, images), out)
    return table.reshape(-1, images)


@kernel
def _short_tables(spectra: Any, steering: Any, halves: Any, memory: Any) -> None:
    """These products are too small for BLAS. Opposite delays share their sums of cosines and of sines."""
    source, table = simd.pointer(spectra, np.float32), simd.pointer(memory, np.float32)
    factors = simd.pointer(steering, np.float32)
    _, numbers, images = spectra.shape
    zero, centre = simd.fill(np.float32(0), _IMAGES), 0
    for baseline, half in enumerate(halves):
        centre += half
        for image in range(0, images, _IMAGES):
            lanes = images - image
            for delay in range(half):
                cosines = sines = zero
                row = (len(steering) // 2 + delay) * numbers
                for number in range(0, numbers, 2):
                    at = (baseline * numbers + number) * images + image
                    real = simd.load_first(source, at, _IMAGES, lanes)
                    imaginary = simd.load_first(source, at + images, _IMAGES, lanes)
                    cosines = cosines + real * factors[row + number]
                    sines = sines + imaginary * factors[row + number + 1]
                simd.store_first(table, (centre + delay) * images + image, cosines + sines, lanes)
                simd.store_first(table, (centre - 1 - delay) * images + image, cosines - sines, lanes)
        centre += half


@kernel(fastmath=True)
def one_image(table: np.ndarray, baselines: np.ndarray, zeros: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """`baselines` (baseline, 3) are in table entries, `zeros` is where each has zero delay, between two
    entries, and `pixels` are (3, pixel)."""
    image = np.zeros(pixels.shape[1], np.float32)
    for first in range(0, len(image), 4096):
        east, north, depth = pixels[0, first:], pixels[1, first:], pixels[2, first:]
        part = image[first : first + 4096]
        for baseline in range(len(baselines)):
            u, v, w = baselines[baseline]
            zero = zeros[baseline]
            for pixel in range(len(part)):
                part[pixel] += table[np.uint32(zero + u * east[pixel] + v * north[pixel] + w * depth[pixel])]
    return image


def brightest_pixels(
    table: np.ndarray, baselines: np.ndarray, zeros: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The highest value and its pixel, for each of the images of a table that `delay_table` made.

    It is fastest if each PATCH_PIXELS in turn lie close together, since their entries then stay in cache.
    """
    best, where = np.full(table.shape[1], -np.inf, np.float32), np.zeros(table.shape[1], np.int32)
    sums = aligned((PATCH_PIXELS + 1, _IMAGES), np.float32)
    places = aligned((_GROUP, PATCH_PIXELS + simd.LANES), np.uint32)
    _brightest(table, baselines, zeros, np.ascontiguousarray(pixels), sums, places, best, where)
    return best, where


@kernel(fastmath={"contract"})
def _brightest(
    table: Any, baselines: Any, zeros: Any, pixels: Any, buffer: Any, places: Any, best: Any, where: Any
) -> None:
    source, sums, images = simd.pointer(table, np.float32), simd.pointer(buffer, np.float32), len(best)
    for image in range(0, images, _IMAGES):
        for first in range(0, pixels.shape[1], PATCH_PIXELS):
            count = min(PATCH_PIXELS, pixels.shape[1] - first)
            for baseline in range(0, len(baselines), _GROUP):
                _find_entries(
                    baselines[baseline:], zeros[baseline:], pixels, first, count, len(table), places
                )
                _add_entries(
                    source, image, images, simd.pointer(places, np.uint32), count, baseline == 0, sums
                )
            _put_highest_last(sums, count)
            for lane in range(min(_IMAGES, images - image)):
                if buffer[PATCH_PIXELS, lane] > best[image + lane]:
                    pixel = np.float32(buffer[PATCH_PIXELS, lane]).view(np.int32) & (PATCH_PIXELS - 1)
                    best[image + lane], where[image + lane] = buffer[pixel, lane], first + pixel


@inlined
def _find_entries(
    baselines: Any, zeros: Any, pixels: Any, first: int, count: int, spare: int, out: Any
) -> None:
    """A last group is filled up with the `spare` entry, which is zero."""
    east, north, depth = pixels[0, first:], pixels[1, first:], pixels[2, first:]
    out[len(baselines) :] = spare
    for member in range(min(_GROUP, len(baselines))):
        (u, v, w), zero, row = baselines[member], zeros[member], out[member]
        for pixel in range(count):
            row[pixel] = np.int32(zero + u * east[pixel] + v * north[pixel] + w * depth[pixel])


@inlined
def _add_entries(
    table: Any, image: int, images: int, entries: Any, count: int, is_first: bool, sums: Any
) -> None:
    for pixel in range(count):
        total = simd.fill(np.float32(0), _IMAGES) if is_first else simd.load(sums, pixel * _IMAGES, _IMAGES)
        for member in range(_GROUP):
            entry = np.int64(entries[member * (PATCH_PIXELS + simd.LANES) + pixel])
            total = total + simd.load(table, entry * images + image, _IMAGES)
        simd.store(sums, pixel * _IMAGES, total)


@inlined
def _put_highest_last(sums: Any, count: int) -> None:
    """Each value carries its pixel's number in its lowest bits, so that a maximum finds both."""
    highest = simd.fill(np.float32(-np.inf), _IMAGES)
    for pixel in range(count):
        bits = simd.reinterpret(simd.load(sums, pixel * _IMAGES, _IMAGES), np.int32)
        highest = simd.maximum(highest, simd.reinterpret(bits & -PATCH_PIXELS | pixel, np.float32))
    simd.store(sums, PATCH_PIXELS * _IMAGES, highest)
