import numpy as np
import pytest

from chirpline.kernels import tracks

SAMPLES = 30
# Stretches of 8 samples: wholly before the data, across its start, within it, across its end, and after.
ORIGINS, LENGTH = np.array([-20, -3, 0, 11, 26, 40]), 8
# (channel, time from its origin, time): 1 where the two are the same sample.
PLACES = (ORIGINS[:, None, None] + np.arange(LENGTH)[:, None] == np.arange(SAMPLES)).astype(float)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def totals(values):
    return np.insert(values.cumsum(axis=-1), 0, 0, axis=-1)


def test_a_track_weights_each_sample_by_the_share_that_it_covers():
    rng = np.random.default_rng(0)
    data, variance, fractions = noise(6, SAMPLES).astype(float), rng.random((6, SAMPLES)), rng.random(6)
    wanted = np.vstack([rng.uniform([-25, 0, 1], [60, 20, 9], (200, 3)), [10.5, 0, 1]])
    out = np.ones((len(wanted), 3, 2))
    tracks.track_sums(np.stack([totals(data), totals(variance)], axis=-1), ORIGINS, fractions, wanted, out)

    centres = (wanted[:, :1] + wanted[:, 1:2] * fractions - ORIGINS)[..., None] - np.arange(SAMPLES)
    halves = wanted[:, 2, None, None] / 2
    shares = (centres + halves).clip(0, 1) - (centres - halves).clip(0, 1)
    sums = np.stack([shares * data, shares**2 * variance], axis=-1).reshape(len(wanted), 3, -1, 2).sum(axis=2)
    assert out == pytest.approx(1 + sums, abs=1e-5)


def test_collapse_sums_over_time():
    data, weights = noise(3, 6, 2, SAMPLES), noise(6, LENGTH)
    expected = np.einsum("ecpt,cst,cs->ecp", data, PLACES, weights)
    assert tracks.collapse(data, ORIGINS, weights) == pytest.approx(expected, abs=1e-5)


def test_weighted_sum_sums_over_elements():
    data, weights = noise(3, 6, 2, SAMPLES), noise(3, 6, 2).clip(0)
    expected = np.einsum("ecpt,cst,ecp->cs", data, PLACES, weights)
    assert tracks.weighted_sum(data, weights, ORIGINS, LENGTH) == pytest.approx(expected, abs=1e-5)


def test_a_source_is_subtracted_along_its_track():
    data, response, beam = noise(3, 6, 2, SAMPLES), noise(3, 6, 2), noise(6, LENGTH)
    expected = data - np.einsum("ecp,cst,cs->ecpt", response, PLACES, beam)
    tracks.subtract_source(data, response, ORIGINS, beam)
    assert data == pytest.approx(expected, abs=1e-5)


def test_step_sums_add_each_step_s_stretch_of_its_subband():
    data, subbands, scale = noise(3, 4, 2, SAMPLES), np.array([3, 3, 0, 2, 1]), noise(7)
    starts, ends = np.sort(np.random.default_rng(0).integers(0, SAMPLES + 1, (2, 5, 7)), axis=0)
    within = (starts[..., None] <= np.arange(SAMPLES)) & (np.arange(SAMPLES) < ends[..., None])
    expected = np.einsum("egpt,git,i->egpi", data[:, subbands], within, scale)
    assert tracks.step_sums(totals(data), subbands, starts, ends, scale) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("rows", [1, 4, 5])
def test_running_totals_start_from_zero(rows):
    data, out = noise(rows, SAMPLES), np.full((rows, SAMPLES + 1), np.nan, np.float32)
    tracks.running_totals(data, out)
    assert out == pytest.approx(totals(data), abs=1e-5)
