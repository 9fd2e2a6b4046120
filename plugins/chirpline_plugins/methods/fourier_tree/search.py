"""After the link: grid, FFT and corner turn, one facet of the field at a time, then the tree.

History is kept as visibilities, which are far smaller than images. Each facet has its own tangent plane,
and is small enough for that to take care of the w term.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from chirpline import VisibilityStream, sky
from chirpline.kernels.imaging import FACET_SIZES, FacetImager
from chirpline.searching import BaselineView, TreeSearch

_LARGEST_FACET_BYTES = 1 << 30


class Search(TreeSearch):
    """complex64 (time, baseline, channel) in; findings out."""

    accepts = VisibilityStream
    view: BaselineView

    def make_view(self, stream: VisibilityStream) -> BaselineView:
        return BaselineView(stream, self.searched_field(stream))

    def imaging_cost(self, window_samples: int) -> tuple[int, float, int]:
        pixel_bytes = 4 * self.stream.band.channels * window_samples
        widest = min(self._widest_flat_facet(), math.isqrt(_LARGEST_FACET_BYTES // pixel_bytes))
        sizes = [size for size in FACET_SIZES if size <= widest] or [max(widest - 1, 0) | 1]
        self._across = min(sizes, key=self._operations)
        self._imager, self._image_memory = FacetImager(self._across), np.empty(0, np.float32)
        memory_bytes = min(self._across**2, self.pixels) * pixel_bytes + 200 * self.pixels
        return 2 * len(self.view.lengths_s), self._operations(self._across), memory_bytes

    def pixel_spectra(
        self, dumps: np.ndarray, starts: np.ndarray, stops: np.ndarray
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        baselines_s, size = self.view.baselines_s, self.view.field.size
        most = max(len(numbers) for numbers, _, _ in self._facets)
        # An odd number of cache lines to a pixel keeps the pixels out of each other's cache sets.
        shape = most, len(starts) | 1, (-(-dumps.shape[-1] // 16) | 1) * 16
        if self._image_memory.size < math.prod(shape):
            self._image_memory = np.empty(math.prod(shape), np.float32)
        images = self._image_memory[: math.prod(shape)].reshape(shape)[:, : len(starts)]
        images[..., stops.max() :] = 0  # these times are masked, and no facet writes them
        for numbers, centre, pixels in self._facets:
            towards = sky.with_depth(centre * size)
            slopes = -towards[:2] / max(1 + towards[2], math.sqrt(1 - self.view.field.radius**2))
            u, v = (baselines_s[:, :2] + np.outer(baselines_s[:, 2], slopes)).T * size
            out = images[: len(numbers), :, : dumps.shape[-1]]
            geometry = self.view.frequencies_hz, u, v, baselines_s @ towards
            self.operations += self._imager.image(dumps, *geometry, pixels, starts, stops, out)
            yield numbers, out

    def pixel_sigma(self) -> float:
        return math.sqrt(len(self.view.lengths_s))

    @cached_property
    def _facets(self) -> list[tuple[list[int], np.ndarray, np.ndarray]]:
        """Each facet's pixel numbers, its centre, and its pixels from that centre."""
        lattice = self.view.field.lattice
        tiles = (lattice + self._shift(self._across)) // self._across
        keys = tiles[:, 1].astype(np.int64) * 2**24 + tiles[:, 0]
        order = np.argsort(keys, kind="stable")
        facets = []
        for numbers in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            centre = (lattice[numbers].min(axis=0) + lattice[numbers].max(axis=0) + 1) // 2
            facets.append((numbers.tolist(), centre, lattice[numbers] - centre))
        return facets

    def _reach(self) -> float:
        return self.view.field.radius / self.view.field.size + 0.5

    def _shift(self, across: int) -> int:
        """Centres the fewest facets that span the field on it."""
        return math.ceil((2 * int(self._reach()) + 1) / across) * across // 2

    def _operations(self, across: int) -> float:
        """For one image of the whole field."""
        corners = np.arange(-self._shift(across), self._reach(), across)
        nearest = np.maximum(np.maximum(corners, -(corners + across - 1)), 0)
        if len(nearest) > 2000:
            facets = self.pixels // across**2
        else:
            facets = int((np.hypot(nearest[:, None], nearest) <= self._reach()).sum())
        return facets * FacetImager(across).operations(
            len(self.view.lengths_s), max(1, self.pixels // facets)
        )

    def _widest_flat_facet(self) -> int:
        """In pixels: at its corners, the curvature of the sky costs half the tolerated loss."""
        stream, field = self.stream, self.view.field
        assert stream.pointing is not None
        w_s = (
            self.view.lengths_s / math.sqrt(2)
            if stream.pointing.tracked
            else sky.baselines_s(stream, 0.0)[:, 2]
        )
        w_wavelengths = math.sqrt(np.mean(w_s**2)) * stream.band.top_hz / (1 - field.radius**2) ** 1.5
        turns = math.sqrt(self.context.search.snr_loss) / math.tau
        return int(2 * math.sqrt(turns / max(w_wavelengths, 1e-9)) / field.size) + 1
