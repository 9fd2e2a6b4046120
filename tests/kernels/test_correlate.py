import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from chirpline.kernels.correlate import cross_products


def brute_force(voltages, samples_per_dump, channels_per_sum):
    antennas, samples, channels = voltages.shape[:3]
    dumps, groups = samples // samples_per_dump, channels // channels_per_sum
    v = voltages[:, : dumps * samples_per_dump, : groups * channels_per_sum] @ np.array([1, 1j])
    v = v.reshape(antennas, dumps, samples_per_dump, groups, -1)
    p, q = np.triu_indices(antennas, 1)
    return np.einsum("pdtgs,qdtgs->dpqg", v, v.conj())[:, p, q]


def assert_exact(voltages, samples_per_dump, channels_per_sum):
    expected = brute_force(voltages, samples_per_dump, channels_per_sum)
    for dtype in np.complex128, np.complex64:
        room = np.full(expected.size + 64, np.nan, dtype)
        out = room[32:-32].reshape(expected.shape)
        cross_products(voltages, samples_per_dump, channels_per_sum, out)
        np.testing.assert_array_equal(out, expected.astype(dtype))
        assert np.isnan(room).sum() == 64


@given(
    antennas=st.integers(1, 11),
    samples_per_dump=st.sampled_from([1, 2, 7, 32, 129, 301]),
    groups=st.sampled_from([1, 2, 16, 19, 48]),
    channels_per_sum=st.sampled_from([1, 2, 3, 8, 16, 21]),
    spare_channel=st.booleans(),
    polarisations=st.integers(1, 2),
)
@example(36, 8, 32, 1, False, 2)
@example(5, 301, 35, 1, False, 1)
@example(5, 301, 35, 1, False, 2)
@example(16, 5000, 1, 1, False, 2)
def test_sums_are_exact(antennas, samples_per_dump, groups, channels_per_sum, spare_channel, polarisations):
    shape = (antennas, 2 * samples_per_dump + 1, groups * channels_per_sum + spare_channel, polarisations, 2)
    voltages = np.random.default_rng(0).integers(-128, 128, shape, np.int8)
    assert_exact(voltages[:, 1:], samples_per_dump, channels_per_sum)
    assert_exact(voltages[:, 1:] // 8, samples_per_dump, channels_per_sum)  # faint enough for 16-bit sums


@pytest.mark.parametrize(
    ("value", "every"),
    [((16, 15), 1), ((16, 16), 1), ((64, 64), 1024), ((65, 64), 1024), ((-128, -128), 1024)],
)
def test_sums_are_exact_on_either_side_of_the_limits_of_16_bits(value, every):
    """Steady voltages reach the limit of a sum, and single samples that of a product."""
    voltages = np.zeros((5, 2048, 1, 1, 2), np.int8)
    voltages[:, ::every] = value
    voltages[1] *= -1
    voltages[2, ..., 0] *= -1
    assert_exact(voltages, 2048, 1)


@pytest.mark.parametrize(("samples", "channels"), [(600_000, 1), (33_000, 16)])
def test_extreme_values_do_not_overflow(samples, channels):
    corners = np.array([[-128, -128], [-128, -128], [127, -128], [-128, 127]], np.int8)
    assert_exact(np.tile(corners[:, None, None, None], (1, samples, channels, 2, 1)), samples, 1)


@pytest.mark.parametrize("shape", [(3, 3, 4), (2, 2, 4), (2, 3, 5)])
def test_an_output_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"dumps|out must"):
        cross_products(np.zeros((3, 16, 4, 2, 2), np.int8), 8, 1, np.zeros(shape, np.complex64))
