import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from chirpline.kernels.channelise import channel_power, channelise, subband_power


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
