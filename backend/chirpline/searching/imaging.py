"""Images a whole field from visibilities, by gridding and FFT."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chirpline import sky
from chirpline.core.stream import Stream
from chirpline.kernels.imaging import FACET_SIZES, FacetImager
from chirpline.searching.views import Field


class Facet(NamedTuple):
    numbers: np.ndarray
    """Its pixels' places in the field's list."""
    centre: np.ndarray
    pixels: np.ndarray
    """(pixel, 2): whole steps from the centre."""


class FieldImager:
    """Cuts a field into square facets of at most `most_pixels`, each with its own tangent plane.

    They are small enough that the w term costs the share `loss` of the S/N at their corners. Of such sizes
    the cheapest is taken, counting `overhead` operations more for each facet.
    """

    def __init__(
        self, stream: Stream, field: Field, loss: float, most_pixels: int = 1 << 20, overhead: float = 0.0
    ) -> None:
        assert stream.array is not None
        self.field, self._baselines = field, len(stream.array.baselines_m)
        self._reach = field.radius / field.size + 0.5
        widest = min(self._widest_flat_facet(stream, loss), math.isqrt(most_pixels))
        sizes = [size for size in FACET_SIZES if size <= widest] or [max(widest - 1, 0) | 1]
        self.pixels_across = min(sizes, key=lambda across: self._operations(across, overhead))
        self.operations = self._operations(self.pixels_across)
        """Predicted for one image of the whole field."""
        self._imager = FacetImager(self.pixels_across)

    @cached_property
    def facets(self) -> list[Facet]:
        """Each has the `numbers` of its pixels in the field, and can be given to `image`."""
        lattice = self.field.lattice
        tiles = (lattice + self._shift(self.pixels_across)) // self.pixels_across
        keys = tiles[:, 1].astype(np.int64) * 2**24 + tiles[:, 0]
        order = np.argsort(keys, kind="stable")
        facets = []
        for numbers in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            centre = (lattice[numbers].min(axis=0) + lattice[numbers].max(axis=0) + 1) // 2
            facets.append(Facet(numbers, centre, lattice[numbers] - centre))
        return facets

    def image(
        self, facet: Facet, dumps: np.ndarray, baselines_s: np.ndarray, frequencies_hz: np.ndarray,
        starts: np.ndarray, stops: np.ndarray, out: np.ndarray,
    ) -> float:  # fmt: skip
        """Fill `out` (pixel, channel, time) from `dumps` (baseline, channel, part, time), each channel from
        its start to its stop. Returns the operations done."""
        towards = sky.with_depth(facet.centre * self.field.size)
        slopes = -towards[:2] / max(1 + towards[2], math.sqrt(1 - self.field.radius**2))
        u, v = (baselines_s[:, :2] + np.outer(baselines_s[:, 2], slopes)).T * self.field.size
        centre = baselines_s @ towards
        return self._imager.image(dumps, frequencies_hz, u, v, centre, facet.pixels, starts, stops, out)

    def _shift(self, across: int) -> int:
        """Centres the fewest facets that span the field on it."""
        return math.ceil((2 * int(self._reach) + 1) / across) * across // 2

    def _operations(self, across: int, overhead: float = 0.0) -> float:
        corners, pixels = np.arange(-self._shift(across), self._reach, across), self.field.about_count
        nearest = np.maximum(np.maximum(corners, -(corners + across - 1)), 0)
        if len(nearest) > 2000:
            facets = pixels // across**2
        else:
            facets = int((np.hypot(nearest[:, None], nearest) <= self._reach).sum())
        return facets * (overhead + FacetImager(across).operations(self._baselines, max(1, pixels // facets)))

    def _widest_flat_facet(self, stream: Stream, loss: float) -> int:
        assert stream.pointing is not None
        baselines_s = sky.baselines_s(stream, 0.0)
        mean_square_s2 = np.mean(baselines_s[:, 2] ** 2)
        if stream.pointing.tracked:  # any baseline may turn towards the field
            mean_square_s2 = np.mean((baselines_s**2).sum(axis=1)) / 2
        w_wavelengths = math.sqrt(mean_square_s2) * stream.band.top_hz / (1 - self.field.radius**2) ** 1.5
        turns = math.sqrt(2 * loss) / math.tau
        return int(2 * math.sqrt(turns / max(w_wavelengths, 1e-9)) / self.field.size) + 1
