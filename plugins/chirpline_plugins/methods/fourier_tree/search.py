"""After the link: grid, FFT and corner turn, one facet of the field at a time, then the tree.

History is kept as visibilities, which are far smaller than images.
"""

import math
from collections.abc import Iterator

import numpy as np

from chirpline import VisibilityStream
from chirpline.searching import BaselineView, Field, FieldImager, TreeSearch

_LARGEST_FACET_BYTES = 1 << 30


class Search(TreeSearch):
    """complex64 (time, baseline, channel) in; findings out."""

    accepts = VisibilityStream
    view: BaselineView

    def make_view(self, stream: VisibilityStream) -> BaselineView:
        return BaselineView(stream, self.searched_field(stream))

    def pixel_field(self) -> Field:
        return self.view.field.coarsened(self.stream)

    def imaging_cost(self, window_samples: int) -> tuple[int, float, int]:
        pixel_bytes, loss = 4 * self.stream.band.channels * window_samples, self.context.search.snr_loss / 2
        most_pixels = _LARGEST_FACET_BYTES // pixel_bytes
        self._imager = FieldImager(self.stream, self.pixel_field(), loss, most_pixels, rough=True)
        memory_bytes = min(self._imager.pixels_across**2, self.pixels) * pixel_bytes + 200 * self.pixels
        return self.view.numbers, self._imager.operations, memory_bytes

    def pixel_spectra(
        self, dumps: np.ndarray, starts: np.ndarray, stops: np.ndarray
    ) -> Iterator[tuple[list[int], np.ndarray]]:
        view, images = self.view, self._imager.room(len(starts), dumps.shape[-1])
        images[..., stops.max() :] = 0  # these times are masked, and no facet writes them
        for facet in self._imager.facets:
            out = images[: len(facet.numbers)]
            self.operations += self._imager.image(
                facet, dumps, view.baselines_s, view.frequencies_hz, starts, stops, out, self.context.threads
            )
            yield facet.numbers.tolist(), out

    def pixel_sigma(self) -> float:
        return math.sqrt(len(self.view.lengths_s))
