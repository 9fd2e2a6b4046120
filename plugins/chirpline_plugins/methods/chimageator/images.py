"""The images that can cross the link, and how a pulse appears in them.

An image is made from whole-band products as if all the signal were at the top of the band. So a source starts
at its true position, and slides towards the phase centre in proportion to the frequency that it is passing.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from chirpline import Array, Pointing, Stream, sky
from chirpline.searching import Field, FieldImager, View
from chirpline_plugins.methods.chimageator.paths import plane_of_array

_TAPS = np.arange(-3, 5)  # of the Lanczos kernel that interpolates between pixels
_CALL_OPERATIONS = 1e5  # a block has few dumps, so the time to start on a facet matters


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageStream(Stream):
    """float32 dirty images of the whole band, on the pixels of `field`."""

    axes = ("time", "pixel", "channel")

    array: Array
    pointing: Pointing
    field: Field
    facet_loss: float

    @cached_property
    def imager(self) -> FieldImager:
        return FieldImager(self, self.field, self.facet_loss, overhead=_CALL_OPERATIONS)

    def images(self, products: np.ndarray, baselines_s: np.ndarray) -> tuple[np.ndarray, float]:
        """(time, pixel) from `products` (time, baseline), and the operations done."""
        dumps = np.stack([products.T.real, products.T.imag], axis=1).astype(np.float32, order="C")[:, None]
        top_hz, whole = np.array([self.band.top_hz]), (np.array([0]), np.array([len(products)]))
        images, operations = np.empty((len(products), len(self.field.lattice)), np.float32), 0.0
        for facet in self.imager.facets:
            out = np.empty((len(facet.numbers), 1, len(products)), np.float32)
            operations += self.imager.image(facet, dumps, baselines_s, top_hz, *whole, out)
            images[:, facet.numbers] = out[:, 0].T
        return images, operations


class ImageView(View):
    """The elements are an `ImageStream`'s pixels, and the channels are the steps of a sweep.

    The pixels oversample the longest baseline's fringes, so any place between them can be interpolated.
    """

    stream: ImageStream
    field: Field

    def __init__(self, stream: ImageStream, field: Field, frequencies_hz: np.ndarray) -> None:
        super().__init__(stream)
        self.field, self.frequencies_hz = field, frequencies_hz
        self.wider = Field(max(stream.field.radius, field.radius), field.size)
        self.numbers = stream.field.about_count
        self.memory_bytes = 120 * self.numbers * len(frequencies_hz)
        self._visits = lru_cache(maxsize=2)(self._plan_visits)

    def turn_to(self, time_s: float, antenna_dumps: np.ndarray | int = 1) -> None:
        super().turn_to(time_s, antenna_dumps)
        self._tilt, _ = plane_of_array(self.baselines_s)

    def visits(self, field: Field) -> np.ndarray:
        """(visit, 3): the nearest pixel of the images, to which direction of a field, at which step."""
        return self._visits(field, self._tilt)

    def weights(self, offset: np.ndarray) -> np.ndarray:
        (pixels,), (shares,) = self._interpolation(offset[None])
        weights = np.zeros((len(self.stream.field.lattice), len(pixels), 1), np.float32)
        np.add.at(weights[..., 0], (pixels, np.arange(len(pixels))[:, None]), shares)
        return weights

    def response(self, offset: np.ndarray) -> np.ndarray:
        turns = np.outer(self.frequencies_hz, self.baselines_s @ sky.with_depth(offset))
        products = np.exp(1j * math.tau * turns) * (self.is_used / self.is_used.sum())
        images, operations = self.stream.images(products, self.baselines_s)
        self.operations += operations
        response = images.T[..., None]
        return response / np.maximum((response * self.weights(offset)).sum(axis=0), 0.5)

    def image(self, spectra: np.ndarray, field: Field) -> np.ndarray:
        pixels, directions, steps = self.visits(field).T
        self.operations += len(steps)
        return np.bincount(directions, spectra[pixels, steps, 0], len(field.lattice))

    def climb(self, spectra: np.ndarray, offset: np.ndarray, steps: int = 4) -> np.ndarray:
        line, columns = np.linspace(-1, 1, 5), np.arange(spectra.shape[1])[:, None]
        square = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        for reach in 0.8 / 3 ** np.arange(max(steps, 3)):
            trials = offset + square * reach * self.field.size
            pixels, shares = self._interpolation(trials)
            offset = trials[(spectra[pixels, columns, 0] * shares).sum(axis=(1, 2)).argmax()]
        return offset

    def sweep_sums(
        self, running: np.ndarray, subbands: np.ndarray, edges: tuple[np.ndarray, ...], offsets: np.ndarray
    ) -> np.ndarray:
        (pixels, shares), totals = self._interpolation(offsets), running[:, 0, 0]
        before, after = (totals[pixels, edge.T[..., None]] for edge in edges)
        return ((after - before) * shares).sum(axis=(1, 2))

    def _places(self, offsets: np.ndarray, tilt: tuple[float, float]) -> np.ndarray:
        """Where sources are in the images, in pixels: (x or y, source, step).

        A flat array sees only the part of a direction that lies in its plane, and frequency scales that part.
        """
        normal = np.array([-tilt[0], -tilt[1], 1]) / math.hypot(*tilt, 1)
        scaled = sky.with_depth(offsets)[:, None] * (self.frequencies_hz / self.stream.band.top_hz)[:, None]
        scaled[..., 2] += 1
        height = scaled @ normal
        on_sky = np.sqrt(np.maximum(height**2 + 1 - (scaled**2).sum(axis=-1), 0))
        up_to_sky = np.copysign(on_sky, height) - height
        return np.moveaxis(scaled + up_to_sky[..., None] * normal, -1, 0)[:2] / self.stream.field.size

    def _pixels(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The numbers of the pixels at whole (x, y), or -1 beyond the images' edge."""
        reach = len(self._square) // 2
        return self._square[tuple(np.clip(each, -reach, reach).astype(np.int32) + reach for each in (x, y))]

    @cached_property
    def _square(self) -> np.ndarray:
        lattice = self.stream.field.lattice
        reach = int(lattice.max()) + 1
        square = np.full((2 * reach + 1, 2 * reach + 1), -1, np.int32)
        square[tuple(lattice.T + reach)] = np.arange(len(lattice))
        return square

    def _plan_visits(self, field: Field, tilt: tuple[float, float]) -> np.ndarray:
        pixels = self._pixels(*np.rint(self._places(field.offsets, tilt)))
        return np.column_stack([pixels[pixels >= 0], *np.nonzero(pixels >= 0)]).astype(np.uint32)

    def _interpolation(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pixels around each source at each step, and their weights: (source, step, neighbour) each."""
        places = self._places(offsets, self._tilt)[..., None]
        x, y = near = np.floor(places) + _TAPS
        along_x, along_y = np.sinc(near - places) * np.sinc((near - places) / _TAPS[-1])
        pixels = self._pixels(x[..., :, None], y[..., None, :]).reshape(*x.shape[:2], -1)
        shares = (along_x[..., :, None] * along_y[..., None, :]).reshape(pixels.shape)
        self.operations += shares.size
        return pixels, shares * (pixels >= 0)
