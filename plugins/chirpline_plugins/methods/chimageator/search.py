"""After the link: a spatial FFT of the dumps, then a sum along each source's path through those images.

Baselines are gridded in metres, so the transform's coordinate is k = frequency x direction. As a pulse
sweeps down the band, its peak slides inwards along a radius.
"""

import math
from functools import lru_cache

import numpy as np

from chirpline import sky
from chirpline.kernels.imaging import FACET_SIZES, FacetImager
from chirpline.searching import ChirpSearch, RunningSums
from chirpline_plugins.methods.chimageator.paths import Paths, add_paths, plane_of_array

_LARGEST_FACET = 48  # its images of a whole batch should stay in cache


class Search(ChirpSearch):
    """complex64 (time, baseline, 1) in; findings out."""

    batch = 128

    def imaging_cost(self, batches: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, int]:
        # A path takes the nearest point of the transform, which at this spacing costs a third of the loss.
        self._spacing = 0.8 * self.field.size * self.stream.band.centre_hz
        reach = self.field.radius * self.stream.band.top_hz / self._spacing + 1
        self._imager = FacetImager(
            min(math.ceil(2 * reach + 1), max(n for n in FACET_SIZES if n <= _LARGEST_FACET))
        )
        self._paths = lru_cache(maxsize=1)(self._plan_paths)
        across, steps = self._imager.pixels_across, len(self.bank.frequencies_hz)
        facets = max(1, round(math.pi * (reach / across + 0.4) ** 2)) if 2 * reach > across else 1
        points = min(math.pi * reach**2 / facets, across**2)
        _, plane_spacing = self._geometry(sky.baselines_s(self.stream, 0.0))
        depth = -sky.with_depth(np.array([self.field.radius, 0]))[2] * self.stream.band.top_hz
        # The rings of the field that the w planes serve meet in some facets, which are then imaged twice.
        facets *= 1 + min(round(depth / plane_spacing), 2 * round(depth / plane_spacing) / math.sqrt(facets))
        one_image = facets * self._imager.operations(len(self.view.lengths_s), round(points))
        edges = [len(np.union1d(*batch)) for batch in batches]
        operations = one_image * sum(edges) + 2 * self.field.about_count * sum(
            starts.size for starts, _ in batches
        )
        return operations, self.field.about_count * (4 * self.batch + 48 * steps) + 4 * across**2 * max(
            edges, default=0
        )

    def brightest(
        self, sums: RunningSums, starts: np.ndarray, ends: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        # Imaging is linear, so the images of the running totals serve every chirp that has an edge there.
        edges, places = np.unique([starts, ends], return_inverse=True)
        places = places.reshape(2, *starts.shape).astype(np.uint32)
        totals = np.ascontiguousarray(sums.data[..., edges])
        tilt, plane_spacing = self._geometry(self.view.baselines_s)
        paths = self._paths(tilt, plane_spacing)
        u, v, w = self.view.baselines_s.T
        relief = w - tilt[0] * u - tilt[1] * v
        along_paths = np.zeros((len(self.field.offsets), len(scales)), np.float32)
        images = np.empty((self._imager.pixels_across**2, 1, -(-len(edges) // 16) * 16), np.float32)
        whole = np.array([0]), np.array([len(edges)])
        operations = 2.0 * along_paths.size * len(starts)
        for facet in paths.facets:
            centre = (u * facet.x + v * facet.y) * self._spacing + relief * facet.plane * plane_spacing
            target = images[: len(facet.points), :, : len(edges)]
            turns = u * self._spacing, v * self._spacing, centre
            operations += self._imager.image(totals, np.ones(1), *turns, facet.points, *whole, target)
            add_paths(images[:, 0], facet.visits, places, along_paths)
        pixels = along_paths.argmax(axis=0)
        return along_paths[pixels, np.arange(len(scales))] * scales / math.sqrt(len(u)), pixels, operations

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
