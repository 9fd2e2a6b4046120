"""Which points of the spatial transform each direction passes through as a pulse sweeps down the band."""

from dataclasses import dataclass

import numpy as np
from numba import njit

PATH_SPACING = 0.8
"""Of the transform's points, in the field's pixels. Taking the nearest then costs a third of the loss."""
_TILT_STEP = 1 / 64  # rounded, so that a tracked field's paths need planning again only now and then


def plane_of_array(baselines_s: np.ndarray) -> tuple[tuple[float, float], float]:
    """(a, b) of the best fit w = a u + b v, and the rms of the w that is left."""
    fit = np.linalg.lstsq(baselines_s[:, :2], baselines_s[:, 2], rcond=1e-2)[0]
    tilt = np.clip(np.rint(fit / _TILT_STEP) * _TILT_STEP, -4, 4)
    rest = baselines_s[:, 2] - baselines_s[:, :2] @ tilt
    return (float(tilt[0]), float(tilt[1])), float(np.sqrt(np.mean(rest**2)))


@dataclass(frozen=True)
class Facet:
    """A square of the transform around the point (x, y), on one w plane."""

    x: int
    y: int
    plane: int
    points: np.ndarray
    """(point, 2), from the centre: those that some path visits."""
    visits: np.ndarray
    """(visit, 3): which point, for which pixel of the field, at which step of the sweep."""


class Paths:
    """`directions` (3, pixel) times a frequency is a place in the transform, in its own spacings."""

    def __init__(self, directions: np.ndarray, frequencies_hz: np.ndarray, across: int) -> None:
        x, y, plane = np.rint(directions[:, :, None] * frequencies_hz).astype(np.int32).reshape(3, -1)
        half = across // 2
        corner = np.stack([(x + half) // across, (y + half) // across, plane])
        low = corner.min(axis=1, keepdims=True)
        sizes = corner.max(axis=1) - low[:, 0] + 1
        numbers = np.ravel_multi_index(tuple(corner - low), tuple(sizes))
        order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")
        self.facets = []
        for members in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            column, row, plane_number = corner[:, members[0]].tolist()
            cells = (y[members] + half - row * across) * across + x[members] + half - column * across
            is_visited = np.bincount(cells, minlength=across**2) > 0
            points = np.column_stack(np.divmod(np.flatnonzero(is_visited), across)[::-1]) - half
            visits = np.column_stack(
                [(is_visited.cumsum() - 1)[cells], *np.divmod(members, len(frequencies_hz))]
            )
            self.facets.append(
                Facet(column * across, row * across, plane_number, points, visits.astype(np.uint32))
            )


@njit(cache=True, fastmath=True, nogil=True)
def add_paths(images: np.ndarray, visits: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Adds to `out` (pixel, chirp) what each visit collects from running totals `images` (point, edge).

    `places` (start or end, step, chirp) index the edges.
    """
    for visit in range(len(visits)):
        totals, sums = images[visits[visit, 0]], out[visits[visit, 1]]
        starts, ends = places[0, visits[visit, 2]], places[1, visits[visit, 2]]
        for chirp in range(len(sums)):
            sums[chirp] += totals[ends[chirp]] - totals[starts[chirp]]
