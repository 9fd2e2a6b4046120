import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from chirpline.kernels.beamform import beam_power, prepare


@given(
    antennas=st.integers(1, 9),
    beams=st.sampled_from([1, 16, 64, 83]),
    channels=st.sampled_from([1, 16, 35]),
    samples_per_dump=st.sampled_from([1, 3, 8]),
    polarisations=st.integers(1, 2),
)
@example(36, 70, 17, 21, 2)
def test_power_matches_brute_force(antennas, beams, channels, samples_per_dump, polarisations):
    random, dumps = np.random.default_rng(0), 5
    shape = (antennas, dumps * samples_per_dump + 1, channels, polarisations, 2)
    voltages = random.integers(-128, 128, shape, np.int8)[:, 1:]
    weights = np.exp(2j * np.pi * random.random((channels, antennas, beams))).astype(np.complex64)
    room = np.full((dumps + 2, beams, channels), np.nan, np.float32)
    beam_power(voltages, weights, samples_per_dump, room[1:-1])

    v = (voltages @ np.array([1, 1j])).reshape(antennas, dumps, samples_per_dump, channels, polarisations)
    scale = prepare(weights).scale
    rounded = np.rint(np.multiply(weights, scale, dtype=np.complex64)) / scale
    assert abs(rounded - weights).max() < 0.006
    coherent = (abs(np.einsum("cab,adtcp->dbctp", rounded, v)) ** 2).sum(axis=(3, 4))
    incoherent = (abs(v) ** 2).sum(axis=(0, 2, 4))[:, None]
    assert (abs(room[1:-1] - (coherent - incoherent)) <= 1e-4 * (coherent + incoherent)).all()
    assert np.isnan(room[[0, -1]]).all()


@pytest.mark.parametrize("antennas", [36, 2000])
def test_the_loudest_source_in_phase_does_not_overflow(antennas):
    weights = prepare(np.full((1, antennas, 1), -1j, np.complex64))
    out = np.empty((1, 1, 1), np.float32)
    beam_power(np.full((antennas, 4, 1, 2, 2), -128, np.int8), weights, 4, out)
    assert out.item() == pytest.approx(8 * 2 * 128**2 * antennas * (antennas - 1), rel=1e-3)


def test_weights_for_another_array_are_refused():
    with pytest.raises(ValueError, match="3 antennas"):
        beam_power(np.zeros((3, 4, 1, 2, 2), np.int8), np.ones((1, 2, 1), "c8"), 4, np.empty((1, 1, 1), "f4"))
