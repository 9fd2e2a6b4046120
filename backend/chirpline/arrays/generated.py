"""Random layouts, for simulations and for planning an array that does not exist yet."""

import numpy as np
from pydantic import Field

from chirpline.arrays.layout import MAX_ANTENNAS
from chirpline.core.options import Options

_REDRAWS = 40


class GeneratedLayout(Options):
    """Antennas scattered at random over a disc."""

    count: int = Field(ge=1, le=MAX_ANTENNAS)
    """The number of antennas."""
    max_baseline_m: float = Field(gt=0, le=1e6)
    """The longest baseline."""
    relief_m: float = Field(0.0, ge=0)
    """The range of heights; at most half the longest baseline is used."""
    seed: int = Field(1, ge=0)
    """The same seed gives the same layout."""


def generate(layout: GeneratedLayout, dish_diameter_m: float) -> np.ndarray:
    """East, north and up, (antenna, 3). Dishes that overlap are drawn again, as long as that helps."""
    if layout.count == 1:
        return np.zeros((1, 3))
    random = np.random.default_rng(layout.seed)
    relief_m = min(layout.relief_m, layout.max_baseline_m / 2)
    up_m = random.uniform(-0.5, 0.5, layout.count) * relief_m
    # Two antennas on the rim, opposite each other and at one height, make the longest baseline.
    up_m[1] = up_m[0]
    rim_m = layout.max_baseline_m / 2
    radius_m = np.sqrt(rim_m**2 - (relief_m / 2) ** 2)
    ground_m = _in_disc(random, layout.count) * radius_m
    ground_m[0] *= rim_m / abs(ground_m[0])
    ground_m[1] = -ground_m[0]
    moved = np.arange(2, layout.count)
    for _ in range(_REDRAWS):
        moved = _overlapping(ground_m, moved, dish_diameter_m)
        if not moved.size:
            break
        ground_m[moved] = _in_disc(random, moved.size) * radius_m
    positions_m = np.column_stack([ground_m.real, ground_m.imag, up_m])
    return positions_m * (layout.max_baseline_m / _longest_m(positions_m))


def _in_disc(random: np.random.Generator, count: int) -> np.ndarray:
    return np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))


def _overlapping(ground_m: np.ndarray, moved: np.ndarray, diameter_m: float) -> np.ndarray:
    """Those of `moved` that touch a settled antenna or an earlier one of their own."""
    rank = np.zeros(ground_m.size, int)
    rank[moved] = moved
    east_m, north_m = ground_m.real.astype(np.float32), ground_m.imag.astype(np.float32)
    squared = (east_m[moved, None] - east_m) ** 2 + (north_m[moved, None] - north_m) ** 2
    return moved[((squared < diameter_m**2) & (rank < moved[:, None])).any(axis=1)]


def _longest_m(positions_m: np.ndarray) -> float:
    return max(float(np.linalg.norm(positions_m - position, axis=1).max()) for position in positions_m)
