"""The flagger, on cells of Gaussian noise."""

import numpy as np
import pytest
from scipy import stats

from chirpline import flagging


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=(256, 2000)).astype(np.float32)


def test_noise_is_left_alone():
    assert flagging.flag(noise(), either_sign=True).mean() < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_most_of_a_patch_is_flagged_and_little_else(seed):
    """Its cells may be faint, if a run of them along either axis adds up to twice the threshold."""
    random, sigmas = np.random.default_rng(seed), noise(seed)
    channels, times = (int(2 ** random.uniform(0, 7)) for _ in range(2))
    low, start = random.integers(0, 128), random.integers(0, 1800)
    patch = np.s_[low : low + channels, start : start + times]
    sigmas[patch] += 2.5 * flagging.THRESHOLD_SIGMAS / min(max(channels, times), 16) ** 0.5
    flags = flagging.flag(sigmas)
    assert flags[patch].mean() > 0.7 and flags.sum() <= 4 * channels * times + 64


def test_a_part_of_the_band_is_flagged_as_it_would_be_within_the_whole():
    sigmas = noise()
    sigmas[:, 500] += 4
    sigmas[[70, 200], 300:900] += 2
    part = flagging.flag(sigmas[:128])
    assert part.any() and np.array_equal(part[:96], flagging.flag(sigmas)[:96])


def test_a_drop_is_flagged_only_if_either_sign_counts():
    sigmas = noise()
    sigmas[10, 100:200] -= 8
    assert [flagging.flag(sigmas, either)[10, 100:200].mean() for either in (False, True)] == [0, 1]


@pytest.mark.parametrize("samples", [16, 1000])
def test_power_is_turned_into_the_sigmas_of_its_chance(samples):
    ratios = stats.gamma.isf(stats.norm.sf([-2, 0, 3, 6]), samples) / samples
    assert flagging.power_sigmas(ratios, samples) == pytest.approx([-2, 0, 3, 6], abs=0.1)


def plain_sum_threshold(sigmas, flags, levels, overlapping):
    """Along the last axis. If `overlapping`, a block that was just flagged counts in the next sum."""
    for cells, own in zip(sigmas, flags, strict=True):
        blocks = list(cells * ~own)
        for level in range(levels):
            before = list(blocks) if overlapping else blocks
            for index in range(len(blocks) - 1):
                if abs(before[index] + before[index + 1]) > flagging.THRESHOLD_SIGMAS * (2 << level) ** 0.5:
                    own[index << level : (index + 2) << level] = True
                    blocks[index] = blocks[index + 1] = 0
            blocks = [sum(blocks[index : index + 2]) for index in range(0, len(blocks), 2)]


@pytest.mark.parametrize("shape", [(1, 1), (1, 77), (70, 1), (33, 31), (3, 1024), (9, 1059)])
def test_any_shape_is_flagged_as_by_plain_loops(shape):
    sigmas = np.random.default_rng(sum(shape)).normal(0.5, 2, shape).astype(np.float32)
    expected = abs(sigmas) > flagging.THRESHOLD_SIGMAS
    plain_sum_threshold(sigmas, expected, 6, overlapping=True)
    plain_sum_threshold(sigmas.T, expected.T, 5, overlapping=False)
    assert np.array_equal(flagging.flag(sigmas, either_sign=True), expected)
