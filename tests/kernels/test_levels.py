import numpy as np
import pytest

from chirpline.kernels import levels


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def test_dumps_are_stored_by_element():
    dumps, out = noise(5, 3, 19), np.zeros((3, 9, 19), np.float32)
    levels.store(dumps, out, 2)
    assert np.array_equal(out, np.pad(dumps.swapaxes(0, 1), ((0, 0), (2, 2), (0, 0))))


@pytest.mark.parametrize("times", [1, 40])
def test_mean_and_scatter_leave_out_what_is_not_valid_or_not_kept(times):
    given, kept = noise(times, 19).clip(0, 1), noise(10, 19) < 1
    given[:, 4] = 0
    valid = given * np.repeat(kept, 4, axis=0)
    dumps = np.where(valid > 0, 5 * valid + noise(3, 40, 19), np.nan)
    mean, scatter, weight, count = levels.mean_and_scatter(dumps, given, kept)
    expected = np.nansum(dumps, axis=1) / np.maximum(valid.sum(axis=0), 1e-9)
    assert mean == pytest.approx(expected, rel=1e-5)
    assert scatter == pytest.approx(np.nansum((dumps - valid * expected[:, None]) ** 2, (0, 1)), rel=1e-5)
    assert weight == pytest.approx(valid.sum(axis=0), rel=1e-5) and np.array_equal(
        count, (valid > 0).sum(axis=0)
    )


def test_sums_of_rows_and_of_pairs():
    rows, starts = noise(11, 37), np.array([0, 1, 5])
    assert levels.group_sums(rows, starts) == pytest.approx(np.add.reduceat(rows, starts), abs=1e-5)
    assert levels.sum_pairs(rows, 0.5) == pytest.approx((rows[:, :-1:2] + rows[:, 1::2]) / 2, abs=1e-6)


def test_power_and_band_sums():
    data = noise(3, 5, 2, 37)
    power, sums = levels.power_and_band_sums(data)
    assert power == pytest.approx((data**2).sum(axis=(0, 2)), rel=1e-5)
    assert sums == pytest.approx(data.sum(axis=1), abs=1e-5)


def test_only_the_listed_cells_are_scaled():
    data, factors = noise(3, 5, 2, 37), np.where(noise(5, 37) > 1, noise(37), 1)
    expected, cells = data * factors[:, None], np.nonzero(factors != 1)
    levels.scale_cells(data, *cells, factors[cells])
    assert np.array_equal(data, expected)


@pytest.mark.parametrize("count", [1, 2, 5, 12])
def test_the_median_is_of_the_values_present(count):
    values, present = noise(count, 3, 37), noise(count, 37) > -0.5
    present[:, 0], present[:, 1] = False, True
    absent = np.broadcast_to(~present[:, None], values.shape)
    expected = np.ma.median(np.ma.array(values, mask=absent), axis=0).filled(0)
    assert levels.median_of_present(values, present) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("columns", "first", "stop"), [(2, 0, 40), (16, 3, 19), (37, 5, 38), (64, 30, 35)])
def test_the_corner_turn_normalises_its_span_and_touches_no_other(columns, first, stop):
    rng = np.random.default_rng(columns)
    dumps, valid = rng.normal(size=(3, 40, columns)), rng.random((40, columns))
    mean, scale = rng.normal(size=(3, columns)), rng.random(columns)
    out = np.full((3, columns, 50), 7, np.float32)
    singles = [array.astype(np.float32) for array in (dumps, valid, mean, scale)]
    levels.normalise_and_turn(*singles[:2], first, stop, *singles[2:], out, 4)
    expected = np.full(out.shape, 7.0)
    expected[..., 4 : 4 + stop - first] = ((dumps - valid * mean[:, None]) * scale)[:, first:stop].swapaxes(
        1, 2
    )
    assert out == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_a_quantile_of_stretches_passes_over_those_that_are_half_absent(share):
    random = np.random.default_rng(3)
    values = random.normal(size=(43, 37)).astype(np.float32)
    present = random.random(values.shape) < np.linspace(0, 1, 37)
    expected = []
    for column, is_there in zip(values.T, present.T, strict=True):
        stretches = zip(*(np.split(each, [8, 16, 24, 32]) for each in (column, is_there)), strict=True)
        means = sorted(part[kept].mean() for part, kept in stretches if kept.sum() > 4)
        expected.append(means[int(len(means) * share)] if means else 0)
    assert levels.quantile_of_stretches(values, present, 8, share) == pytest.approx(expected, abs=1e-6)
