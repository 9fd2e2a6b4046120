import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chirpline.bench.search_kernels import NumpyTree
from chirpline.kernels.tree import Peaks, Tree


def fractions(channels, low=1.0, high=1.5):
    edges = np.linspace(low, high, channels + 1)
    return (((edges[1:] + edges[:-1]) / 2) ** -2 - high**-2) / (low**-2 - high**-2)


def noise(tree, samples, *pixels, seed=0):
    """Unit noise in a strided view, with NaN wherever the tree must not read."""
    times = np.arange(samples + tree.last_shift.max())
    shape = (*pixels, tree.last_shift.size, times.size + 3)
    x = np.random.default_rng(seed).standard_normal(shape, np.float32)[..., 1:-2]
    x[..., (times < tree.first_shift[:, None]) | (times >= samples + tree.last_shift[:, None])] = np.nan
    return x


def brute_force(tree, x, samples):
    out = np.zeros((tree.trials, samples))
    for row, shifts in zip(x, tree.shifts.T, strict=True):
        out += row[shifts[:, None] + np.arange(samples)]
    return out


def all_snr(tree, x, samples, widths, scale):
    """(pixels, widths, trials, times)."""
    times = samples - widths[-1] + 1
    totals = np.cumsum([np.pad(brute_force(tree, pixel, samples), ((0, 0), (1, 0))) for pixel in x], axis=2)
    return np.stack([totals[..., w : w + times] - totals[..., :times] for w in widths], axis=1) * scale


def unit_scale(tree, samples, widths):
    scale = (tree.last_shift.size * np.array(widths, np.float32)) ** -0.5
    return np.broadcast_to(scale[:, None, None], (len(widths), tree.trials, samples - widths[-1] + 1))


def searched(tree, x, samples, widths, trigger, **options):
    peaks = Peaks(widths, unit_scale(tree, samples, widths), trigger)
    tree.search(x, samples, 0, peaks, **options)
    return peaks


@given(st.integers(1, 150), st.integers(0, 400), st.integers(0, 90), st.integers(1, 100))
def test_transform_sums_along_its_shifts(channels, first, more, samples):
    tree = Tree(fractions(channels), first, first + more)
    x = noise(tree, samples)
    assert tree.shifts.min() >= 0
    assert np.array_equal(tree.first_shift, tree.shifts.min(axis=0))
    assert np.array_equal(tree.last_shift, tree.shifts.max(axis=0))
    np.testing.assert_allclose(tree.transform(x, samples), brute_force(tree, x, samples), atol=1e-4)


@pytest.mark.parametrize("shares", [fractions(336), np.repeat([1, 0.5, 0.5 - 1e-12, 0], 5)])
def test_transform_is_seamless_across_tiles(shares):
    tree = Tree(shares, 90, 110)
    x = noise(tree, 4500)
    np.testing.assert_allclose(tree.transform(x, 4500), brute_force(tree, x, 4500), atol=1e-4)


@pytest.mark.parametrize(
    ("channels", "first", "last", "high"),
    [(128, 0, 600, 1.5), (336, 0, 1200, 1.3), (416, 0, 60, 1.1), (1024, 0, 1023, 2), (256, 9000, 9100, 4)],
)
def test_shifts_follow_the_sweep(channels, first, last, high):
    shares = fractions(channels, high=high)
    error = Tree(shares, first, last).shifts - np.outer(np.arange(first, last + 1), shares)
    assert np.sqrt(np.mean(error**2)) < 0.5  # rounding alone gives 0.29
    assert np.abs(error).max() < 2
    assert abs(error.mean()) < 0.05


@pytest.mark.parametrize("shares", [[0.37], [0.83, 0.21]])
def test_one_or_two_channels_are_rounded_exactly(shares):
    assert np.array_equal(Tree(shares, 0, 40).shifts, np.rint(np.outer(np.arange(41), shares)))


@pytest.mark.parametrize(("channels", "first", "last", "depths"), [(16, 0, 40, [1]), (37, 50, 90, [1, 3])])
def test_inner_nodes_sum_their_bands_along_their_tracks(channels, first, last, depths):
    shares = fractions(channels)
    tree, plain = Tree(shares, first, last, depths), Tree(shares, first, last)
    assert tree.additions == plain.additions
    assert np.array_equal(tree.shifts, plain.shifts)

    # An impulse in one channel shows which trials read that channel, and at what shift.
    reach = tree.last_shift.max()
    impulses = np.zeros((channels, channels, 2 * reach + 1), np.float32)
    impulses[range(channels), range(channels), reach] = 1
    responses = np.stack([tree.transform(x, reach + 1) for x in impulses], axis=1)
    in_band = (tree.bands[:, :1] <= np.arange(channels)) & (np.arange(channels) < tree.bands[:, 1:])
    assert np.array_equal(responses.sum(axis=2), in_band)
    errors = (reach - responses.argmax(axis=2) - tree.lags[:, None] - np.outer(tree.sweeps, shares))[in_band]
    assert np.sqrt(np.mean(errors**2)) < 0.5
    assert abs(errors).max() < 2

    parts = [(i * channels >> d, (i + 1) * channels >> d) for d in (0, *depths) for i in range(2**d)]
    assert set(map(tuple, tree.bands)) == set(parts)
    for low, end in parts:
        sweeps = tree.sweeps[(tree.bands == (low, end)).all(axis=1)]
        misses = abs(sweeps - np.arange(first, last + 1)[:, None]).min(axis=1)
        assert misses.max() * np.ptp(shares[low:end]) <= 1  # sample, across the part


@pytest.mark.parametrize("sigma", [0, 1])
def test_search_looks_at_inner_nodes_too(sigma):
    tree = Tree(fractions(32), 5, 30, [1, 2])
    x = noise(tree, 200, 1)
    sums = tree.transform(x[0], 200)
    found = searched(tree, x, 200, [1], 0, sigma=sigma).snr
    np.testing.assert_allclose(found, np.maximum(sums, 0) / np.sqrt(32), atol=0.03 if sigma else 1e-5)


def test_the_scale_of_one_sample_serves_for_every_width():
    tree, widths = Tree(fractions(32), 5, 30), np.array([1, 2, 8])
    x = noise(tree, 200, 1)
    scale = np.random.default_rng(0).uniform(0.1, 0.3, (tree.trials, 193)).astype(np.float32)
    one, each = Peaks(widths, scale, 1.5), Peaks(widths, scale / np.sqrt(widths)[:, None, None], 1.5)
    for peaks in (one, each):
        tree.search(x, 200, 0, peaks, sigma=0)
    assert set(one.width_index[one.snr > 0]) == {0, 1, 2}
    np.testing.assert_allclose(one.snr, each.snr, rtol=1e-5)


def test_each_trial_tries_only_its_own_boxcars_and_says_where_it_triggered():
    tree, widths = Tree(fractions(32), 5, 30), [1, 2, 4, 8]
    x, widest = noise(tree, 200, 1), np.resize([8, 2, 4], tree.trials)
    scale = unit_scale(tree, 200, widths)
    limited = Peaks(widths, scale, 2.5, widest)
    zeroed = Peaks(widths, scale * (np.array(widths)[:, None] <= widest)[..., None], 2.5)
    for peaks in (limited, zeroed):
        tree.search(x, 200, 0, peaks, sigma=0)
    assert limited.snr.any() and np.array_equal(limited.snr, zeroed.snr)
    assert np.array_equal(limited.triggered(), np.nonzero(limited.snr))


def test_a_narrow_range_is_cheap_and_agrees_with_the_whole():
    whole, part = Tree(fractions(256), 0, 2000), Tree(fractions(256), 1900, 1950)
    assert np.array_equal(part.shifts, whole.shifts[1900:1951])
    assert whole.additions < 2001 * 8 + 2 * 256
    assert part.additions < whole.additions / 10
    assert whole.scratch_bytes(10**7) == whole.scratch_bytes(10**5)


@pytest.mark.parametrize(("sigma", "tolerance"), [(0, 1e-4), (1, 0.03)])
@pytest.mark.parametrize(
    ("channels", "samples", "widths"),
    [(1, 9, [1]), (37, 333, [1, 2, 4, 8]), (20, 4400, [2, 64]), (5, 16, [16])],
)
def test_search_keeps_the_best_of_all_pixels_and_widths(channels, samples, widths, sigma, tolerance):
    tree = Tree(fractions(channels), 3, 30)
    x = noise(tree, samples, 5)
    scale = unit_scale(tree, samples, widths).copy()
    scale[:, :, 5:40] = 0
    scale[:, 7, 50:60] *= 2
    trigger = 3 if samples > 100 else 1
    peaks = Peaks(widths, scale, trigger)
    operations = tree.search(x[3:], samples, 13, peaks, sigma) + tree.search(x[:3], samples, 10, peaks, sigma)
    snr = all_snr(tree, x, samples, widths, scale)
    best, found = snr.max(axis=(0, 1)), peaks.snr > 0
    assert found.any()
    assert found[best > trigger + tolerance].all()
    assert peaks.snr[found].min() > trigger
    named = snr[(peaks.pixel[found] - 10, peaks.width_index[found], *np.nonzero(found))]
    np.testing.assert_allclose(peaks.snr[found], best[found], atol=tolerance)
    np.testing.assert_allclose(peaks.snr[found], named, atol=tolerance)
    assert operations >= 5 * tree.additions * samples


def test_ties_go_to_the_lowest_pixel_in_any_order():
    tree = Tree(fractions(16), 0, 9)
    peaks = Peaks([1, 2], unit_scale(tree, 99, [1, 2]), 1)
    for pixel in (7, 2, 5):
        tree.search(noise(tree, 99, 1), 99, pixel, peaks)
    assert set(peaks.pixel[peaks.snr > 0]) == {2}


@pytest.mark.parametrize("height", [3, 6, 7.5, 9, 40, 5000, 1e9])
def test_no_brightness_overflows(height):
    tree, widths = Tree(fractions(128), 20, 40), [1, 2, 4, 8, 16]
    x = noise(tree, 200, 2) / 10
    for channel, shift in enumerate(tree.shifts[11]):
        x[1, channel, shift + 70 : shift + 86] += height
        x[0, channel, shift + 120 : shift + 136] -= height
    peaks = searched(tree, x, 200, widths, 100)
    assert np.unravel_index(peaks.snr.argmax(), peaks.snr.shape) == (11, 70)
    assert peaks.snr.max() == pytest.approx(height * np.sqrt(128 * 16), rel=0.005)
    assert set(peaks.pixel[peaks.snr > 0]) == {1}


@pytest.mark.parametrize("one_bit", [False, True])
def test_the_coarsest_integers_lose_under_one_percent(one_bit):
    tree = Tree(fractions(2048), 0, 20)
    x = noise(tree, 600, 1)
    x = 5 * (np.sign(x) if one_bit else x)
    rounded, exact = (searched(tree, x, 600, [1], 0, sigma=sigma).snr / 5 for sigma in (5, 0))
    rounded, exact = rounded[exact > 0.7], exact[exact > 0.7]
    assert 0 < np.var(rounded - exact) / 2 < 0.01
    assert rounded.mean() == pytest.approx(exact.mean(), rel=0.01)


def test_a_pixel_does_not_depend_on_its_neighbours():
    tree = Tree(fractions(64), 0, 30)
    x = noise(tree, 150, 3)
    x[0] = -1e6
    x[2] = np.nan
    together, alone = searched(tree, x, 150, [1, 2], 2), searched(tree, x[1:2], 150, [1, 2], 2)
    assert alone.snr.any()
    assert np.array_equal(together.snr, alone.snr)


def test_arguments_that_would_misread_memory_are_refused():
    tree = Tree(fractions(8), 0, 9)
    x = noise(tree, 50)
    for bad in (x[:, :-1], x[1:], x.astype(float), np.asfortranarray(x), x[None]):
        with pytest.raises(ValueError, match="channels"):
            tree.transform(bad, 50)
    with pytest.raises(ValueError, match="peaks must be"):
        tree.search(x[None], 50, 0, Peaks([1], unit_scale(tree, 49, [1]), 5))
    with pytest.raises(ValueError, match="powers of two"):
        Peaks([1, 3], unit_scale(tree, 50, [1, 3]), 5)
    with pytest.raises(ValueError, match="descending"):
        Tree(fractions(8)[::-1], 0, 9)
    with pytest.raises(ValueError, match="delays"):
        Tree(fractions(8), 5, 4)
    with pytest.raises(ValueError, match="depths"):
        Tree(fractions(8), 0, 9, [3])


def test_transform_fills_a_given_array_and_nothing_beside_it():
    tree = Tree(fractions(8), 0, 9)
    x, memory = noise(tree, 51), np.full(550, 7, np.float32)
    tree.transform(x, 51, memory[21:531].reshape(10, 51))
    np.testing.assert_allclose(
        memory, np.pad(brute_force(tree, x, 51).ravel(), (21, 19), constant_values=7), atol=1e-5
    )
    with pytest.raises(ValueError, match="out must be"):
        tree.transform(x, 51, memory)


def test_the_benchmark_s_peer_dedisperses():
    x = np.zeros((48, 200), np.float32)
    shares = (fractions(48) - fractions(48)[-1]) / np.ptp(fractions(48))
    for channel, shift in enumerate(np.rint(70 * shares).astype(int)):
        x[channel, 28 + shift : 33 + shift] = 1
    out = NumpyTree(x, shares, 99)()
    assert out[70, 30] == 48
    assert out[:60, :100].max() < 40
