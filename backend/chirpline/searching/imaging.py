"""Images a whole field from visibilities, by gridding and FFT."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chirpline import sky
from chirpline.core.stream import Stream
from chirpline.kernels.imaging import FACET_SIZES, ROUGH_FACET_SIZES, FacetImager
from chirpline.kernels.simd import aligned
from chirpline.searching.threads import sum_over_threads
from chirpline.searching.views import Field


class Facet(NamedTuple):
    numbers: np.ndarray
    """Its pixels' places in the field's list."""
    centre: np.ndarray
    pixels: np.ndarray
    """(pixel, 2): whole steps from the centre."""


class FieldImager:
    """Cuts a field's lattice into square facets of at most `most_pixels`, each with its own tangent plane.

    They are small enough that the w term costs the share `loss` of the S/N at their corners. Of such sizes
    the cheapest is taken, counting `overhead` operations more for each facet. `rough` images are cheaper,
    and good enough to trigger on.
    """

    def __init__(
        self, stream: Stream, field: Field, loss: float, most_pixels: int = 1 << 20, overhead: float = 0.0,
        rough: bool = False,
    ) -> None:  # fmt: skip
        assert stream.array is not None
        self.field, self._baselines, self._rough = field, len(stream.array.baselines_m), rough
        self._radius = field.radius / field.size + 0.5
        self._reach = self._radius / field.basis[1, 1]  # along the lattice's axes
        widest = min(self._widest_flat_facet(stream, loss), math.isqrt(most_pixels))
        sizes = [size for size in (ROUGH_FACET_SIZES if rough else FACET_SIZES) if size <= widest]
        sizes = sizes or [max(widest - 1, 0) | 1]
        self.pixels_across = min(sizes, key=lambda across: self._operations(across, overhead))
        self.operations = self._operations(self.pixels_across)
        """Predicted for one image of the whole field."""
        self._imager = FacetImager(self.pixels_across, rough)
        self._memory = np.empty(0, np.float32)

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

    def room(self, channels: int, times: int) -> np.ndarray:
        """Memory for any facet's images (pixel, channel, time). Every call gives the same memory."""
        most = max(len(facet.numbers) for facet in self.facets)
        # An odd number of cache lines to a row keeps the rows out of each other's cache sets.
        shape = channels, most | 1, (-(-times // 16) | 1) * 16
        if self._memory.size < math.prod(shape):
            self._memory = aligned(math.prod(shape), np.float32)
        return self._memory[: math.prod(shape)].reshape(shape).transpose(1, 0, 2)[..., :times]

    def image(
        self, facet: Facet, dumps: np.ndarray, baselines_s: np.ndarray, frequencies_hz: np.ndarray,
        starts: np.ndarray, stops: np.ndarray, out: np.ndarray, threads: int = 1,
    ) -> float:  # fmt: skip
        """Fill `out` (pixel, channel, time) from `dumps` (baseline, channel, part, time), each channel from
        its start to its stop. Returns the operations done."""
        steps = self.field.basis * self.field.size
        towards = sky.with_depth(facet.centre @ steps)
        slopes = -towards[:2] / max(1 + towards[2], math.sqrt(1 - self.field.radius**2))
        u, v = steps @ (baselines_s[:, :2] + np.outer(baselines_s[:, 2], slopes)).T
        centre = baselines_s @ towards

        def image(_: int, some: slice) -> float:
            geometry = frequencies_hz[some], u, v, centre, facet.pixels
            return self._imager.image(dumps[:, some], *geometry, starts[some], stops[some], out[:, some])

        return sum_over_threads(image, len(frequencies_hz), threads)

    def _shift(self, across: int) -> int:
        """Centres the fewest facets that span the field on it."""
        return math.ceil((2 * int(self._reach) + 1) / across) * across // 2

    def _operations(self, across: int, overhead: float = 0.0) -> float:
        corners, pixels = np.arange(-self._shift(across), self._reach, across), self.field.about_count
        if len(corners) > 500:
            facets = pixels // across**2
        else:  # those whose point nearest to the centre is inside the field
            (x, y), skew = np.meshgrid(corners, corners), self.field.basis[1, 0]
            near_y = np.clip(0, y, y + across - 1)
            near_x = np.clip(-skew * near_y, x, x + across - 1)
            near_y = np.clip(-skew * near_x, y, y + across - 1)
            facets = int((near_x**2 + 2 * skew * near_x * near_y + near_y**2 <= self._radius**2).sum())
        imager = FacetImager(across, self._rough)
        return facets * (overhead + imager.operations(self._baselines, max(1, pixels // facets)))

    def _widest_flat_facet(self, stream: Stream, loss: float) -> int:
        assert stream.pointing is not None
        baselines_s = sky.baselines_s(stream, 0.0)
        mean_square_s2 = np.mean(baselines_s[:, 2] ** 2)
        if stream.pointing.tracked:  # any baseline may turn towards the field
            mean_square_s2 = np.mean((baselines_s**2).sum(axis=1)) / 2
        w_wavelengths = math.sqrt(mean_square_s2) * stream.band.top_hz / (1 - self.field.radius**2) ** 1.5
        turns = math.sqrt(2 * loss) / math.tau
        diagonal = self.field.size * math.hypot(*self.field.basis.sum(axis=0))
        return int(math.sqrt(8 * turns / max(w_wavelengths, 1e-9)) / diagonal) + 1
