import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chirpline.kernels.imaging import FACET_SIZES, ROUGH_FACET_SIZES, FacetImager


def square(across):
    return np.indices((across, across)).reshape(2, -1).T - across // 2


def planes(visibilities):
    return np.stack([visibilities.real, visibilities.imag], axis=2).astype(np.float32, order="C")


def factors(scale, u, v, centre, pixels):
    """(pixels, baselines): the direct sum's matrix."""
    return np.exp(-2j * np.pi * scale * (centre + pixels[:, :1] * u + pixels[:, 1:] * v))


def image(imager, visibilities, u, v, centre, pixels):
    """One channel: (baselines, times) to (pixels, times)."""
    out = np.empty((len(pixels), 1, visibilities.shape[1]), np.float32)
    imager.image(planes(visibilities[:, None]), [1.0], u, v, centre, pixels, [0], [out.shape[2]], out)
    return out[:, 0]


@pytest.mark.parametrize("across", FACET_SIZES)
def test_sources_inside_and_outside_match_the_direct_sum(across):
    rng = np.random.default_rng(across)
    u, v, centre = rng.uniform(-0.5, 0.5, (3, 28)) * [[1], [1], [1e4]]
    pixels = square(across)
    sources = np.vstack([pixels[[0, -1, across - 1]], rng.uniform(-3 * across, 3 * across, (60, 2))])
    visibilities = factors(1, u, v, centre, sources).conj().T / 28
    out = image(FacetImager(across), visibilities, u, v, centre, pixels)
    assert np.abs(out - (factors(1, u, v, centre, pixels) @ visibilities).real).max() < 0.01
    assert out[0, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("across", FACET_SIZES)
def test_noise_is_flat(across):
    u, v, centre = np.random.default_rng(1).uniform(-0.4, 0.4, (3, 28))
    each_input = np.hstack([np.eye(28), 1j * np.eye(28)])
    variance = (image(FacetImager(across), each_input, u, v, centre, square(across)) ** 2).sum(axis=1) / 28
    assert np.abs(variance - 1).max() < 0.01


@pytest.mark.parametrize("across", ROUGH_FACET_SIZES)
def test_a_rough_facet_keeps_the_snr_and_the_noise_of_every_pixel(across):
    u, v, centre = np.random.default_rng(1).uniform(-0.58, 0.58, (3, 120))
    each_input, pixels = np.hstack([np.eye(120), 1j * np.eye(120)]), square(across)
    weights = image(FacetImager(across, rough=True), each_input, u, v, centre, pixels)
    direct = (factors(1, u, v, centre, pixels) @ each_input).real
    noise = np.linalg.norm(weights, axis=1) / 120**0.5
    assert np.abs(weights - direct).max() < 0.12
    assert np.abs(noise - 1).max() < 0.02
    assert ((weights * direct).sum(axis=1) / 120 / noise).min() > 0.997


def test_images_too_large_for_the_caches_are_the_same():
    rng = np.random.default_rng(3)
    u, v, centre = rng.uniform(-0.4, 0.4, (3, 6))
    visibilities, pixels = np.exp(2j * np.pi * rng.random((6, 2400))) / 6, square(45)
    out = image(FacetImager(45), visibilities, u, v, centre, pixels)
    assert np.abs(out - (factors(1, u, v, centre, pixels) @ visibilities).real).max() < 0.01


@pytest.mark.parametrize("turns", [0, 0.5, -0.5, -1e-20, 1 / 32, 0.49, 7.3])
def test_baselines_on_the_grid_s_edges(turns):
    u, v, centre = np.array([[turns], [turns], [0.1]])
    visibilities, pixels = np.array([[1, 1j]]), square(23)
    out = image(FacetImager(23), visibilities, u, v, centre, pixels)
    assert np.abs(out - (factors(1, u, v, centre, pixels) @ visibilities).real).max() < 0.01


@given(st.integers(1, 40), st.integers(1, 150), st.integers(0, 2**32))
def test_only_the_asked_times_of_strided_arrays_are_touched(across, times, seed):
    rng = np.random.default_rng(seed)
    u, v, centre = rng.uniform(-0.4, 0.4, (3, 45))
    scales, pixels = np.array([0.7, 1.0, 1.2]), rng.permutation(square(across))[: rng.integers(1, 200)]
    starts, stops = np.sort(rng.integers(0, times + 1, (2, 3)), axis=0)
    asked = (np.arange(times) >= starts[:, None]) & (np.arange(times) < stops[:, None])
    visibilities = np.where(asked, np.exp(2j * np.pi * rng.random((45, 3, times))) / 45, np.nan)
    whole = np.full((3, len(pixels), times + 9), 7, np.float32)
    out = whole.transpose(1, 0, 2)[:, ::-1, 4:-5]
    FacetImager(across).image(planes(visibilities), scales, u, v, centre, pixels, starts, stops, out)
    for channel, scale in enumerate(scales):
        direct = (factors(scale, u, v, centre, pixels) @ visibilities[:, channel, asked[channel]]).real
        np.testing.assert_allclose(out[:, channel, asked[channel]], direct, atol=0.01)
    assert np.count_nonzero(whole != 7) == asked.sum() * len(pixels)


def test_the_cost_model_is_near_the_count():
    imager = FacetImager(40)
    u, v, centre = np.random.default_rng(2).uniform(-0.4, 0.4, (3, 45))
    pixels = square(imager.pixels_across)
    out = np.empty((len(pixels), 1, 20), np.float32)
    done = imager.image(np.zeros((45, 1, 2, 20), np.float32), [1.0], u, v, centre, pixels, [2], [12], out)
    assert done == pytest.approx(10 * imager.operations(45, len(pixels)), rel=0.1)


@pytest.mark.parametrize(
    "change",
    [
        {"pixels": [[6, 0]]},
        {"stops": [9]},
        {"starts": [-1]},
        {"u": [np.nan]},
        {"scales": [1.0, 2.0]},
        {"out": np.empty((1, 1, 8))},
        {"out": np.empty((1, 1, 16), np.float32)[..., ::2]},
    ],
)
def test_arguments_that_would_misread_memory_are_refused(change):
    arguments = {"scales": [1.0], "u": [0.1], "v": [0.1], "centre": [0.0], "pixels": [[5, -5]]}
    arguments |= {"starts": [0], "stops": [8], "out": np.empty((1, 1, 8), np.float32)}
    with pytest.raises(ValueError, match=r"must|do not fit"):
        FacetImager(11).image(np.zeros((1, 1, 2, 8), np.float32), **arguments | change)
