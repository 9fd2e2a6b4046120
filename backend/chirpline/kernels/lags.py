"""Imaging by look-up: each baseline's spectrum is transformed once into a table over delay, and a pixel is
the sum of one entry per baseline. The last axis of a table runs over images, and is the vector axis."""

import numpy as np
from numba import njit


def delay_table(
    spectra: np.ndarray, steering: np.ndarray, shapes: np.ndarray, halves: np.ndarray
) -> np.ndarray:
    """(entry, image) from `spectra` (baseline, number, image), each baseline's entries after the last's.

    `steering` (span, freedom, number) has zero delay at its middle, and a baseline takes `halves` spans
    on either side. `shapes` (entry, freedom) then gives the entries of each.
    """
    (span, freedom), images, middle = shapes.shape, spectra.shape[-1], len(steering) // 2
    table, end = np.empty((2 * int(halves.sum()), span, images), np.float32), 0
    for spectrum, half in zip(spectra, halves.tolist(), strict=True):
        rows = steering[middle - half : middle + half].reshape(2 * half * freedom, -1)
        out, end = table[end : end + 2 * half], end + 2 * half
        if span == 1:
            np.matmul(rows, spectrum, out[:, 0])
        elif images == 1:
            np.matmul((rows @ spectrum).reshape(-1, freedom), shapes.T, out[..., 0])
        else:
            np.matmul(shapes, (rows @ spectrum).reshape(-1, freedom, images), out)
    return table.reshape(-1, images)


@njit(cache=True, fastmath=True, nogil=True)
def one_image(table: np.ndarray, baselines: np.ndarray, zeros: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """`baselines` (baseline, 3) are in table entries, `zeros` is where each has zero delay, plus a half for
    rounding, and `pixels` are (3, pixel)."""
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


@njit(cache=True, fastmath=True, nogil=True)
def brightest_pixels(
    table: np.ndarray, baselines: np.ndarray, zeros: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The highest value and its pixel, for each of the images of a table (entry, image)."""
    images, count = table.shape[1], len(baselines)
    best, where = np.full(images, -np.inf, np.float32), np.zeros(images, np.int32)
    total, entries = np.empty(images, np.float32), np.empty(count, np.uint32)
    u, v, w = baselines[:, 0].copy(), baselines[:, 1].copy(), baselines[:, 2].copy()
    for pixel in range(pixels.shape[1]):
        east, north, depth = pixels[0, pixel], pixels[1, pixel], pixels[2, pixel]
        for baseline in range(count):
            entries[baseline] = (
                zeros[baseline] + u[baseline] * east + v[baseline] * north + w[baseline] * depth
            )
        total[:] = 0
        for baseline in range(0, count - 3, 4):
            a, b, c, d = (
                entries[baseline],
                entries[baseline + 1],
                entries[baseline + 2],
                entries[baseline + 3],
            )
            for image in range(images):
                total[image] += table[a, image] + table[b, image] + table[c, image] + table[d, image]
        for baseline in range(count - count % 4, count):
            a = entries[baseline]
            for image in range(images):
                total[image] += table[a, image]
        for image in range(images):
            is_better = total[image] > best[image]
            where[image] = pixel if is_better else where[image]
            best[image] = total[image] if is_better else best[image]
    return best, where
