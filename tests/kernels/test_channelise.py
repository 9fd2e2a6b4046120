import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from chirpline.kernels.channelise import cell_power, channel_power, channelise, subband_power


def noise(*shape):
    return np.random.default_rng(0).integers(-128, 128, (*shape, 2), np.int8)


def numpy_spectra(voltages, split):
    antennas, samples, channels, polarisations, _ = voltages.shape
    v = voltages[:, : samples // split * split] @ np.array([1, 1j])
    v = v.reshape(antennas, -1, split, channels, polarisations).swapaxes(2, 3)
    ramp = np.exp(-2j * np.pi * np.arange(split) * (0.5 / split - 0.5))
    spectra = np.fft.fft(v * ramp[:, None], axis=3, norm="ortho")
    return spectra.reshape(antennas, -1, channels * split, polarisations)


@given(
    split=st.sampled_from([1, 2, 4, 8, 16, 32, 128]),
    spectra=st.sampled_from([1, 15, 16, 17, 32, 50]),
    channels=st.sampled_from([1, 3, 16]),
    polarisations=st.integers(1, 2),
)
@example(4096, 17, 1, 2)
@example(2048, 16, 1, 1)
@example(1, 50, 3, 1)
@example(2, 32, 1, 2)
def test_spectra_match_numpy(split, spectra, channels, polarisations):
    voltages = noise(2, spectra * split + 3, channels, polarisations)[:, 3:]
    exact = numpy_spectra(voltages, split)
    np.testing.assert_allclose(channel_power(voltages, split), (abs(exact) ** 2).mean(axis=1), 1e-4, 1e-2)

    weights = (noise(2, channels * split, polarisations) @ np.array([1, 1j]) / 100).astype(np.complex64)
    room = np.full((2, spectra + 2, channels * split, polarisations, 2), -128, np.int8)
    channelise(voltages, split, weights, room[:, 1:-1])
    weighted = exact * weights[:, None]
    expected = np.stack([weighted.real, weighted.imag], axis=-1).clip(-127, 127)
    assert abs(room[:, 1:-1] - expected).max() < 0.501
    assert (room[:, [0, -1]] == -128).all()


@pytest.mark.parametrize(("split", "channels", "spectra"), [(1, 16, 40), (1, 3, 40), (8, 1, 5), (64, 1, 32)])
def test_each_antenna_is_read_from_its_own_start(split, channels, spectra):
    reach, samples = 70, spectra * split
    whole, starts = noise(5, samples + 2 * reach, channels, 2), np.array([-70, -1, 0, 3, 70])
    margins = np.stack([whole[:, :reach], whole[:, -reach:]], axis=1)
    delayed = np.stack([own[reach + start :][:samples] for own, start in zip(whole, starts, strict=True)])
    weights = np.ones((5, channels * split, 2))
    found, expected = np.empty((2, 5, spectra, channels * split, 2, 2), np.int8)
    channelise(whole[:, reach:-reach].copy(), split, weights, found, starts, margins)
    channelise(delayed, split, weights, expected)
    assert (found == expected).all()
    with pytest.raises(ValueError, match="not all within"):
        channelise(whole[:, reach:-reach], split, weights, found, starts + 1, margins)


@pytest.mark.parametrize("split", [2, 8, 64])
def test_a_tone_at_a_channel_centre_falls_in_that_channel_alone(split):
    centres = (np.arange(split) + 0.5) / split - 0.5
    tones = 100 * np.exp(2j * np.pi * np.outer(centres, np.arange(4 * split)))
    voltages = np.rint(tones[:, :, None, None, None].view(float)).astype(np.int8)
    share = channel_power(voltages, split)[..., 0] / (100**2 * split)
    np.testing.assert_allclose(share, np.eye(split), atol=0.01)


@pytest.mark.parametrize(
    ("taps", "split", "channels", "spectra"), [(3, 2, 3, 17), (3, 64, 1, 40), (5, 8, 16, 33), (7, 32, 1, 1)]
)
def test_several_taps_filter_each_channel_with_a_tapered_sinc(taps, split, channels, spectra):
    reach, starts = taps // 2 * split + 2, np.array([-2, 1])
    whole = noise(2, spectra * split + 2 * reach, channels, 2)
    margins = np.stack([whole[:, :reach], whole[:, -reach:]], axis=1)
    found, weights = np.empty((2, spectra, channels * split, 2, 2), np.int8), np.full((2, 1, 1), 0.3j)
    channelise(whole[:, reach:-reach], split, weights, found, starts, margins, taps)

    lags = np.arange(taps * split) - taps // 2 * split
    times = (lags + 0.5) / split - 0.5
    window = np.sinc(times * (1 + 0.3 / taps)) * np.cos(np.pi * times / taps)
    centres = (np.arange(split) + 0.5) / split - 0.5
    filters = window / np.linalg.norm(window) * np.exp(-2j * np.pi * np.outer(centres, lags))
    for own, start, out in zip(whole @ np.array([1, 1j]), starts, found, strict=True):
        stretches = own[reach + start + split * np.arange(spectra)[:, None] + lags]
        exact = 0.3j * np.einsum("kn,sncp->sckp", filters, stretches).reshape(out.shape[:-1])
        assert abs(out - np.stack([exact.real, exact.imag], axis=-1)).max() < 0.501


def test_several_taps_confine_a_tone_that_leaks_from_a_plain_fft():
    split, spectra = 64, 32
    tone = 120 * np.exp(2j * np.pi * (20.03 / split - 0.5) * np.arange((spectra + 2) * split))
    voltages = np.rint(tone[None, :, None, None, None].view(float)).astype(np.int8)
    is_far = abs(np.arange(split) + 0.5 - 20.03) > 4

    def share_far_from_the_tone(taps):
        out = np.empty((1, spectra, split, 1, 2), np.int8)
        channelise(voltages, split, np.ones((1, split, 1)), out, starts=split, taps=taps)
        return (out[:, :, is_far].astype(float) ** 2).sum() / (120**2 * split * spectra)

    assert share_far_from_the_tone(taps=1) > 0.04  # the wings of sinc^2 hold 1 / (4 pi^2) on either side
    assert share_far_from_the_tone(taps=3) < 1e-4  # rounding to 8 bits, twice, gives 2e-5


@pytest.mark.parametrize(("taps", "split", "cause"), [(2, 8, "odd"), (3, 1, "odd"), (3, 8, "not all within")])
def test_taps_that_cannot_be_applied_are_refused(taps, split, cause):
    out = np.empty((1, 4, split, 1, 2), np.int8)
    with pytest.raises(ValueError, match=cause):
        channelise(noise(1, 4 * split, 1, 1), split, np.ones((1, split, 1)), out, taps=taps)


def test_voltages_with_gaps_between_samples_are_read_correctly():
    voltages = noise(3, 256, 2, 2)[::-1, ::2]
    np.testing.assert_array_equal(channel_power(voltages, 8), channel_power(voltages.copy(), 8))


def test_a_split_that_is_no_power_of_two_is_refused():
    with pytest.raises(ValueError, match="power of two"):
        channel_power(noise(1, 24, 1, 1), 12)


@given(st.integers(1, 40), st.integers(1, 5), st.integers(1, 40), st.integers(0, 1), st.integers(1, 2))
def test_subband_power_is_the_sum_of_squares(samples_per_bin, subbands, width, spare, polarisations):
    channels = subbands * width + spare * (subbands - 1)
    voltages = noise(2, 100, channels, polarisations)[:, 3:]
    bins = 97 // samples_per_bin
    squares = voltages[:, : bins * samples_per_bin, : subbands * width].astype(int) ** 2
    expected = squares.reshape(2, bins, samples_per_bin, subbands, -1).sum(axis=(2, 4))
    np.testing.assert_array_equal(subband_power(voltages, samples_per_bin, subbands), expected.astype("f4"))


def test_subband_power_does_not_overflow():
    assert subband_power(np.full((1, 2**20, 1, 2, 2), -128, np.int8), 2**20, 1) == 2.0**36


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 2))
def test_cell_power_is_the_sum_of_squares_over_each_axis(samples_per_bin, channels, polarisations):
    voltages, bins = noise(3, 100, channels, polarisations)[:, 3:], 97 // samples_per_bin
    squares = voltages[:, : bins * samples_per_bin].astype(int) ** 2
    power = squares.reshape(3, bins, samples_per_bin, channels, -1).sum(axis=(2, 4))
    for axis, found in enumerate(cell_power(voltages, samples_per_bin)):
        np.testing.assert_allclose(found, power.sum(axis=axis), rtol=1e-5)


def test_cell_power_does_not_overflow_in_the_longest_bin():
    by_cell, _, _ = cell_power(np.full((1, 32768, 1, 2, 2), -128, np.int8), 32768)
    assert by_cell == 2.0**31
