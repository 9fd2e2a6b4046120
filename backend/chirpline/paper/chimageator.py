"""The Chimageator as the paper has it, for a uniform line of antennas and a linear chirp."""

import numpy as np

from chirpline.paper.chirp import Chirp, tone_dft


def grid_line(voltages: np.ndarray, natural: bool = True) -> np.ndarray:
    """The products of (antenna, sample) voltages by spacing: (spacing, sample). Spacing 0 stays empty.

    Natural weights count every baseline alike, which gives the best S/N; uniform ones count every spacing
    alike. The paper swaps the two names.
    """
    grid = np.zeros(voltages.shape, complex)
    for spacing in range(1, len(voltages)):
        pairs = voltages[:-spacing] * voltages[spacing:].conj()
        grid[spacing] = pairs.sum(axis=0) if natural else pairs.mean(axis=0)
    return grid


def dumped_images(grid: np.ndarray, dump_samples: int) -> np.ndarray:
    """The spatial DFT, of length M, summed over dumps: (bin, dump). The last dump may be short."""
    return np.add.reduceat(np.fft.fft(grid, axis=0), np.arange(0, grid.shape[1], dump_samples), axis=1)


def path_bins(chirp: Chirp, step_s: float, antennas: int, samples: np.ndarray) -> np.ndarray:
    """Where a source stands in the image, if each antenna lags the one before by `step_s`.

    With `top_hz = 0` the path starts from bin zero. Otherwise the source moves inwards as the pulse falls.
    """
    return antennas * step_s * (chirp.top_hz + chirp.rate_hz_per_s * samples / chirp.bandwidth_hz)


def path_sum(images: np.ndarray, chirp: Chirp, step_s: float, dump_samples: int, support: int) -> complex:
    """P: the matched sum of the 2F + 1 bins around the path, or of all M if those are fewer."""
    antennas, total = len(images), 0j
    starts = np.arange(0, chirp.samples, dump_samples)
    middles = (starts + np.minimum(starts + dump_samples, chirp.samples) - 1) / 2
    near = np.arange(min(2 * support + 1, antennas)) - min(support, antennas // 2)
    for image, place in zip(images.T, path_bins(chirp, step_s, antennas, middles), strict=True):
        bins = round(place) + near
        total += np.vdot(tone_dft(bins - place, antennas), image[bins % antennas])
    return complex(total) / antennas


def dump_coherence(chirp: Chirp, step_s: float, antennas: int, oversampling: float) -> float:
    """The amplitude left by `oversampling` dumps for each bin of k0 on the longest baseline."""
    dumps = max(1.0, oversampling * abs(chirp.tone_bin((antennas - 1) * step_s)))
    dump_samples = int(np.ceil(chirp.samples / dumps))
    images = dumped_images(grid_line(chirp.voltages(step_s * np.arange(antennas))), dump_samples)
    whole = chirp.samples * antennas * (antennas - 1) / 2
    return abs(path_sum(images, chirp, step_s, dump_samples, antennas)) / whole
