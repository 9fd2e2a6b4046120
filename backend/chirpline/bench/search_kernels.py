"""The tree beside a numpy FDMT, and the facet imager beside a direct sum by BLAS."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from chirpline.bench.timing import Result, best_seconds
from chirpline.kernels.imaging import FacetImager
from chirpline.kernels.tree import Peaks, Tree

_NUMPY_TREE = "numpy FDMT, row by row"


def measure() -> Iterator[Result]:
    yield from _long_tree(channels=1024, samples=65536, delays=1024)
    yield _pixel_trees(pixels=128, channels=256, samples=512, delays=256)
    with threadpool_limits(1):
        yield _facet(across=45, baselines=45)
        yield _facet(across=45, baselines=120)
        yield _facet(across=89, baselines=630)


class NumpyTree:
    """The plain FDMT of x (channels, times): a call of `np.add` for each row, planned and allocated once.

    Row d of the result sums a sweep of d samples, and is defined for all but its last d times.
    """

    def __init__(self, x: np.ndarray, fractions: np.ndarray, last_delay: int) -> None:
        self._additions: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._planes: dict[tuple[int, int], np.ndarray] = {}
        self._out = self._plan(x, fractions, last_delay, (0, 0))

    def __call__(self) -> np.ndarray:
        for late, early, out in self._additions:
            np.add(late, early, out=out)
        return self._out

    def _plan(
        self, x: np.ndarray, fractions: np.ndarray, last_delay: int, place: tuple[int, int]
    ) -> np.ndarray:
        """Nodes with the same `place`, a depth and a side, take turns at one plane."""
        if len(x) == 1:
            return x
        middle, times, depth = len(x) // 2, x.shape[1], place[0] + 1
        shares = (fractions - fractions[-1]) / (fractions[0] - fractions[-1])
        sweeps = np.arange(last_delay + 1)
        offsets, upper_sweeps = np.rint(np.outer(shares[[middle - 1, middle]], sweeps)).astype(int)
        lower = self._plan(x[:middle], fractions[:middle], last_delay - offsets[-1], (depth, 0))
        upper = self._plan(x[middle:], fractions[middle:], upper_sweeps[-1], (depth, 1))
        if len(self._planes.get(place, ())) < sweeps.size:
            self._planes[place] = np.zeros((sweeps.size, times), x.dtype)
        out = self._planes[place]
        for sweep, offset, upper_sweep in zip(sweeps, offsets, upper_sweeps, strict=True):
            length = times - sweep
            late = lower[sweep - offset, offset : offset + length]
            self._additions.append((late, upper[upper_sweep, :length], out[sweep, :length]))
        return out[: sweeps.size]


def _fractions(channels: int) -> np.ndarray:
    delays = np.linspace(1.2, 1.5, channels) ** -2
    return (delays - delays[-1]) / (delays[0] - delays[-1])


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _peaks(tree: Tree, channels: int, samples: int) -> Peaks:
    widths = np.array([1, 2, 4, 8])
    scale = ((channels * widths) ** -0.5).astype(np.float32)[:, None, None]
    return Peaks(widths, np.broadcast_to(scale, (widths.size, tree.trials, samples - widths[-1] + 1)), 6)


def _long_tree(channels: int, samples: int, delays: int) -> Iterator[Result]:
    """The int16 figure includes conversion, four boxcars and peak-finding, but stores no output plane."""
    fractions = _fractions(channels)
    tree, x = Tree(fractions, 0, delays - 1), _noise(channels, samples + delays)
    peaks, out = _peaks(tree, channels, samples), np.empty((delays, samples), np.float32)
    plain, floats, integers = (
        channels * samples / 1e6 / seconds
        for seconds in best_seconds(
            NumpyTree(x, fractions, delays - 1),
            lambda: tree.transform(x, samples, out),
            lambda: tree.search(x[None], samples, 0, peaks),
            repeats=3,
        )
    )
    yield Result("tree, float32", floats, "M samples/s", _NUMPY_TREE, plain, target=1.5)
    yield Result("tree and boxcars, int16", integers, "M samples/s", _NUMPY_TREE, plain, target=2.5)


def _pixel_trees(pixels: int, channels: int, samples: int, delays: int) -> Result:
    """The peer takes all pixels as one long row, so that Python's overhead does not count against it."""
    fractions = _fractions(channels)
    tree, x = Tree(fractions, 0, delays - 1), _noise(pixels, channels, samples + delays)
    peaks, joined = _peaks(tree, channels, samples), np.hstack(list(x))
    ours, plain = (
        pixels * channels * samples / 1e6 / seconds
        for seconds in best_seconds(
            lambda: tree.search(x, samples, 0, peaks),
            NumpyTree(joined, fractions, delays - 1),
            repeats=3,
        )
    )
    return Result(f"tree and boxcars, {pixels} pixels", ours, "M samples/s", _NUMPY_TREE, plain)


def _facet(across: int, baselines: int, channels: int = 8, times: int = 500) -> Result:
    """The peer is one real matrix product a channel, and is given its matrix for nothing."""
    imager = FacetImager(across)
    pixels = np.indices((across, across)).reshape(2, -1).T - across // 2
    u, v, centre = np.random.default_rng(0).uniform(-0.4, 0.4, (3, baselines))
    scales, starts = np.linspace(0.8, 1, channels), np.zeros(channels, int)
    visibilities = _noise(baselines, channels, 2, times)
    stacked, matrix = _noise(channels, 2 * baselines, times), _noise(len(pixels), 2 * baselines)
    out = np.empty((len(pixels), channels, times), np.float32)
    by_channel = out.reshape(channels, len(pixels), times)
    ours, direct = (
        out.size / 1e6 / seconds
        for seconds in best_seconds(
            lambda: imager.image(visibilities, scales, u, v, centre, pixels, starts, starts + times, out),
            lambda: np.matmul(matrix, stacked, out=by_channel),
            repeats=3,
        )
    )
    name = f"imaging {across} x {across} pixels, {baselines} baselines"
    return Result(name, ours, "M pixels/s", "direct sum by sgemm", direct)
