"""Each reference form against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chirpline import dispersion
from chirpline.paper import chimageator, chirpolator, costs, dft
from chirpline.paper.chirp import Chirp, dirichlet, products
from chirpline.paper.nonlinear import Sweep

PLACES_S = np.array([0.0, 0.7, 1.9, 3.4]) * 1e-6  # antennas on a line, in light-seconds
FIRST, SECOND = np.triu_indices(4, 1)
LENGTHS_S = PLACES_S[SECOND] - PLACES_S[FIRST]


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[..., 0]


def windowed_bins(x, k, length):
    """Bin k of an FFT of the window that ends at each sample."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, (length - 1, 0)), length)
    return np.fft.fft(windows)[:, k % length]


@given(k=st.integers(-9, 9), block=st.integers(1, 7), blocks=st.integers(1, 6), samples=st.integers(7, 90))
def test_sliding_dfts_are_ffts_of_each_window(k, block, blocks, samples):
    x, length = noise(samples), block * blocks
    expected = windowed_bins(x, k, length)
    np.testing.assert_allclose(dft.sliding_dft(x, k, length), expected, atol=1e-9)
    by_block = dft.block_sliding_dft(x, k, length, block)
    np.testing.assert_allclose(by_block, expected[block - 1 :: block], atol=1e-9)


def test_a_window_is_whole_blocks():
    with pytest.raises(ValueError, match="whole number"):
        dft.block_sliding_dft(noise(30), 1, 10, 4)


@given(k=st.integers(0, 15))
def test_a_negative_bin_comes_with_its_positive_one(k):
    np.testing.assert_allclose(dft.bin_pair(noise(32), k), np.fft.fft(noise(32))[[k, -k]], atol=1e-9)


def test_the_factorised_bank_is_ffts_for_less_work():
    x = noise(400)
    bank, direct = dft.factorised_bank(x, shortest=16, multiples=12, highest_bin=6)
    for (d, k), series in bank.items():
        np.testing.assert_allclose(series, windowed_bins(x, k, 16 * d)[15::16], atol=1e-9)
    assert len(bank) == 12 * 13
    assert direct == 1 + round(2 * 12 * 6 * (1 - dft.factorising_share(12, 6))) < 0.65 * len(bank)


@given(delay_us=st.floats(-3, 3), top_hz=st.sampled_from([0, 330e6]))
def test_a_baseline_makes_a_tone_at_minus_b_tau(delay_us, top_hz):
    chirp, bins = Chirp(2e6, 256, top_hz), np.arange(-20, 21)
    spectrum = np.fft.fft(products(chirp.voltages([0, delay_us * 1e-6]))[0])[bins]
    np.testing.assert_allclose(chirp.tone_spectrum(delay_us * 1e-6, bins), spectrum, atol=1e-6)
    assert abs(bins[np.argmax(abs(spectrum))] + 2 * delay_us) <= 0.5 + 1e-9


def test_the_main_lobe_is_0_886_bins_wide():
    assert (dirichlet(0.886 / 2, 1000) / 1000) ** 2 == pytest.approx(0.5, abs=1e-3)


@given(sine=st.floats(-0.8, 0.8), support=st.integers(0, 3))
def test_each_baseline_has_the_bins_that_the_field_needs(sine, support):
    chirp = Chirp(2e6, 2048, 330e6)
    highest = chirpolator.highest_bins(LENGTHS_S * 0.8, chirp.bandwidth_hz, support)
    voltages = chirp.voltages(PLACES_S * sine)
    spectra = chirpolator.baseline_spectra(voltages, highest)
    for spectrum, full, last in zip(spectra, np.fft.fft(products(voltages)), highest, strict=True):
        np.testing.assert_allclose(spectrum, full[np.arange(-last, last + 1)], atol=1e-6)
    # A tone half way between two bins keeps the least.
    worst = (np.sinc(np.arange(-support, support + 1) - 0.5) ** 2).sum()
    share = chirpolator.matched_sum(spectra, LENGTHS_S * sine, chirp, support).real / (6 * chirp.samples)
    assert worst - 0.01 <= share <= 1 + 1e-9


def test_no_baseline_has_a_bin_to_spare():
    chirp, highest = Chirp(2e6, 64), chirpolator.highest_bins(LENGTHS_S * 0.8, 2e6, 1)
    for fewer in highest - np.eye(6, dtype=int):
        with pytest.raises(ValueError, match="outside the field"):
            chirpolator.matched_sum(
                chirpolator.baseline_spectra(noise(4, 64), fewer), LENGTHS_S * 0.8, chirp, 1
            )


def test_the_papers_bin_count_is_twice_that_of_its_own_baselines():
    """It counts M^2 k0_max, where M^2 / 2 baselines of half the longest length need k0_max each."""
    survey = costs.Survey()
    longest_s = np.linspace(0, 1, survey.baselines) * survey.highest_bin / survey.bandwidth_hz
    bins = 2 * chirpolator.highest_bins(longest_s, survey.bandwidth_hz, 0).sum()
    assert survey.highest_bin * survey.antennas**2 / bins == pytest.approx(2, rel=0.05)


def test_the_matched_sum_over_all_bins_is_the_phased_sum_of_products():
    chirp, voltages = Chirp(2e6, 33, 330e6), noise(4, 33)
    spectra = chirpolator.baseline_spectra(voltages, np.full(6, 30))
    templates = [products(chirp.voltages([0, delay_s]))[0] for delay_s in LENGTHS_S * 0.6]
    found = chirpolator.matched_sum(spectra, LENGTHS_S * 0.6, chirp, 16)
    assert found == pytest.approx(np.vdot(templates, products(voltages)))


def test_without_the_sky_frequency_a_real_wavefront_does_not_add_up():
    real, baseband = Chirp(2e6, 4096, 330e6), Chirp(2e6, 4096)
    spectra = chirpolator.baseline_spectra(real.voltages(PLACES_S * 0.31), np.full(6, 8))
    kept, dropped = (chirpolator.matched_sum(spectra, LENGTHS_S * 0.31, c, 3) for c in (real, baseband))
    assert kept.real > 0.95 * 6 * 4096 > 2 * abs(dropped)


def dispersed_product(delay_s, dm, samples):
    """From the exact phase of a pulse that crosses 1.2 to 1.6 GHz, with no expansion in the delay."""
    times_s = np.arange(samples, dtype=np.longdouble) / samples * dispersion.delay_s(dm, 1.2e9, 1.6e9)
    early, late = (
        2 * dispersion.DISPERSION_S_HZ2 * dm / dispersion.frequency_hz(dm, t, 1.6e9)
        for t in (times_s, times_s - delay_s)
    )
    return np.exp(2j * np.pi * (early - late).astype(float))


@pytest.mark.parametrize("dm", [10, 100])
def test_summing_in_parts_restores_a_dispersed_tone(dm):
    sweep, delay_s = Sweep(1.2e9, 1.6e9), 29.1e-9
    product = dispersed_product(delay_s, dm, 4096)
    bins = np.diff(np.unwrap(np.angle(product))) * 4096 / (2 * np.pi)
    np.testing.assert_allclose(sweep.mixing_bin(delay_s, (np.arange(4095) + 0.5) / 4096), bins, atol=1e-2)
    assert sweep.extra_bins(delay_s) == pytest.approx(bins[2048] - bins[0], abs=0.01)
    assert abs(np.fft.fft(product)).max() < 0.5 * 4096
    in_four, in_sixteen = (sweep.corrected_sum(product, delay_s, parts) / 4096 for parts in (4, 16))
    assert 0.95 < in_four.real < 0.99 < in_sixteen.real <= 1
    middle = product[2048 - 512 : 2048 + 512] * np.exp(-2j * np.pi * bins[2048] * np.arange(1024) / 4096)
    assert sweep.coherence(delay_s, 4) == pytest.approx(abs(middle.mean()), abs=1e-3)


def test_gridding_a_line_sums_the_pairs_of_each_spacing():
    voltages, expected = noise(4, 5), np.zeros((4, 5), complex)
    np.add.at(expected, SECOND - FIRST, products(voltages))
    np.testing.assert_allclose(chimageator.grid_line(voltages), expected)
    np.testing.assert_allclose(chimageator.grid_line(voltages, False) * [[4], [3], [2], [1]], expected)


@given(step_ns=st.floats(-300, 300), antennas=st.integers(2, 7))
def test_the_path_sum_is_the_phased_sum_of_products(step_ns, antennas):
    chirp, voltages, step_s = Chirp(2e6, 24, 330e6), noise(antennas, 24), step_ns * 1e-9
    first, second = np.triu_indices(antennas, 1)
    frequencies_hz = 330e6 - 2e6 * np.arange(24) / 24
    expected = np.vdot(
        np.exp(2j * np.pi * np.outer(second - first, frequencies_hz) * step_s), products(voltages)
    )
    images = chimageator.dumped_images(chimageator.grid_line(voltages), 1)
    assert chimageator.path_sum(images, chirp, step_s, 1, antennas) == pytest.approx(expected, abs=1e-6)


def test_a_source_follows_its_path_inwards():
    chirp, step_s = Chirp(100e6, 4096, 200e6), 2e-9
    images = chimageator.dumped_images(chimageator.grid_line(chirp.voltages(step_s * np.arange(32))), 128)
    path = chimageator.path_bins(chirp, step_s, 32, np.arange(64, 4096, 128))
    assert abs(np.argmax(abs(images), axis=0) - path).max() <= 0.51
    assert path[0] > 1.9 * path[-1]
    narrow, wide = (chimageator.path_sum(images, chirp, step_s, 128, f).real / (496 * 4096) for f in (0, 16))
    assert 0.6 < narrow < 0.98 < wide <= 1
