"""After the link: a spatial FFT of the dumps, then a sum along each source's path through those images.

Baselines are gridded in metres, so the transform's coordinate is k = frequency x direction. As a pulse
sweeps down the band, its peak slides inwards along a radius. With images on the link, the
transform has been made already.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from chirpline import Stream, sky
from chirpline.kernels.imaging import FACET_SIZES, FacetImager
from chirpline.searching import ChirpSearch, RunningSums, View
from chirpline_plugins.methods.chimageator.images import ImageStream, ImageView
from chirpline_plugins.methods.chimageator.paths import PATH_SPACING, Paths, add_paths, plane_of_array

_LARGEST_FACET = 48  # its images of a whole batch should stay in cache


class Search(ChirpSearch):
    """complex64 (time, baseline, 1) or float32 (time, pixel, 1) in; findings out."""

    accepts = Stream
    batch = 128

    def make_view(self, stream: Stream) -> View:
        if isinstance(stream, ImageStream):
            return ImageView(stream, self.field, self.bank.frequencies_hz)
        return super().make_view(stream)

    def imaging_cost(self, batches: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, int]:
        if isinstance(self.view, ImageView):
            one_image, points = 0.0, self.view.numbers
        else:
            one_image, points = self._plan_facets(), self._imager.pixels_across**2
        edges, pixels = [len(np.union1d(*batch)) for batch in batches], self.field.about_count
        operations = one_image * sum(edges) + 2 * pixels * sum(starts.size for starts, _ in batches)
        path_bytes = pixels * (4 * self.batch + 48 * len(self.bank.frequencies_hz))
        return operations, path_bytes + 4 * points * max(edges, default=0)

    def brightest(
        self, sums: RunningSums, starts: np.ndarray, ends: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        # Imaging is linear, so the images of the running totals serve every chirp that has an edge there.
        edges, places = np.unique([starts, ends], return_inverse=True)
        places = places.reshape(2, *starts.shape).astype(np.uint32)
        along_paths, operations = np.zeros((len(self.field.offsets), len(scales)), np.float32), 0.0
        for images, visits, imaging in self._images(sums.data.take(edges, axis=-1)):
            add_paths(images, visits, places, along_paths)
            operations += imaging + 2 * len(visits) * len(scales)
        pixels = along_paths.argmax(axis=0)
        noise = 1 if isinstance(self.view, ImageView) else math.sqrt(len(sums.data))
        return along_paths[pixels, np.arange(len(scales))] * scales / noise, pixels, operations

    def _images(self, totals: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Each part of the transform (point, edge), the paths' visits to it, and the operations it took."""
        if isinstance(self.view, ImageView):
            yield totals[:, 0, 0], self.view.visits(self.field), 0
            return
        tilt, plane_spacing = self._geometry(self.view.baselines_s)
        (u, v, w), edges = self.view.baselines_s.T, totals.shape[-1]
        relief = w - tilt[0] * u - tilt[1] * v
        images = np.empty((self._imager.pixels_across**2, 1, -(-edges // 16) * 16), np.float32)
        whole = np.array([0]), np.array([edges])
        for facet in self._paths(tilt, plane_spacing).facets:
            centre = (u * facet.x + v * facet.y) * self._spacing + relief * facet.plane * plane_spacing
            target = images[: len(facet.points), :, :edges]
            turns = u * self._spacing, v * self._spacing, centre
            operations = self._imager.image(totals, np.ones(1), *turns, facet.points, *whole, target)
            yield images[:, 0], facet.visits, operations

    def _plan_facets(self) -> float:
        """Returns the operations for one image."""
        self._spacing = PATH_SPACING * self.field.size * self.stream.band.centre_hz
        reach = self.field.radius * self.stream.band.top_hz / self._spacing + 1
        self._imager = FacetImager(
            min(math.ceil(2 * reach + 1), max(n for n in FACET_SIZES if n <= _LARGEST_FACET))
        )
        self._paths = lru_cache(maxsize=1)(self._plan_paths)
        across, baselines_s = self._imager.pixels_across, sky.baselines_s(self.stream, 0.0)
        facets = max(1, round(math.pi * (reach / across + 0.4) ** 2)) if 2 * reach > across else 1
        points = min(math.pi * reach**2 / facets, across**2)
        _, plane_spacing = self._geometry(baselines_s)
        depth = -sky.with_depth(np.array([self.field.radius, 0]))[2] * self.stream.band.top_hz
        # The rings of the field that the w planes serve meet in some facets, which are then imaged twice.
        facets *= 1 + min(round(depth / plane_spacing), 2 * round(depth / plane_spacing) / math.sqrt(facets))
        return facets * self._imager.operations(len(baselines_s), round(points))

    def _geometry(self, baselines_s: np.ndarray) -> tuple[tuple[float, float], float]:
        """The tilt of the array's plane against the sky's, and the spacing of w planes for what is left."""
        tilt, relief_s = plane_of_array(baselines_s)
        spacing_hz = math.sqrt(2 * self.context.search.snr_loss / 3) / (math.pi * max(relief_s, 1e-15))
        return tilt, 2.0 ** math.floor(math.log2(spacing_hz))

    def _plan_paths(self, tilt: tuple[float, float], plane_spacing: float) -> Paths:
        east, north, depth = self.field.vectors
        directions = np.stack([east + tilt[0] * depth, north + tilt[1] * depth, depth])
        spacings = np.array([self._spacing, self._spacing, plane_spacing])
        return Paths(directions / spacings[:, None], self.bank.frequencies_hz, self._imager.pixels_across)
