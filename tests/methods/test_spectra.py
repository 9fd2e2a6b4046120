"""The `tree` method on filterbank data with the interference that real files have."""

import numpy as np
import pytest
from scipy.signal import lfilter

import chirpline
import recordings

SAMPLES, CHANNELS, SAMPLE_S = 12_000, 128, 1e-3
TIMES_S = np.arange(SAMPLES) * SAMPLE_S
FREQUENCIES_MHZ = 1500 - 2.5 * np.arange(CHANNELS)


def drift(rng):
    return 0.02 * lfilter([1], [1, -0.995], rng.normal(size=SAMPLES))[:, None]


def hum(rng):
    return 0.3 * np.sin(2 * np.pi * 50 * TIMES_S)[:, None]


def transmitters(rng):
    is_on = np.repeat(rng.random((SAMPLES // 100, CHANNELS)) < 0.1, 100, axis=0)
    return is_on * rng.uniform(2, 15, CHANNELS) * (rng.random(CHANNELS) < 0.06)


def search(folder, trouble, snr, dm=400.0, width_s=0.004):
    rng = np.random.default_rng(0)
    arrivals_s = 5 + 4148.808 * dm * (FREQUENCIES_MHZ**-2 - FREQUENCIES_MHZ[0] ** -2)
    pulse = np.exp2(-4 * ((TIMES_S[:, None] - arrivals_s) / width_s) ** 2)
    power = rng.normal(size=pulse.shape) + snr * pulse / np.linalg.norm(pulse) + trouble(rng)
    keys = {"nchans": CHANNELS, "nbits": 32, "fch1": 1500.0, "foff": -2.5, "tsamp": SAMPLE_S}
    path = recordings.write_filterbank(folder / "a.fil", (power + 50).astype(np.float32).tobytes(), **keys)
    tables = {
        "source": {"kind": "filterbank", "files": str(path)},
        "search": {"methods": ["tree"], "dm_max": 600.0, "max_width_s": 0.016},
    }
    return chirpline.find_pulses(chirpline.load_deployment(tables))


@pytest.mark.parametrize("trouble", [drift, hum, transmitters])
def test_interference_neither_gives_candidates_nor_hides_a_faint_pulse(tmp_path, trouble):
    (found,) = search(tmp_path, trouble, snr=16)
    assert (found.time_s, found.dm) == (pytest.approx(5, abs=0.003), pytest.approx(400, abs=4))
    assert 12 < found.snr < 18


@pytest.mark.parametrize(("dm", "width_s"), [(20, 0.004), (60, 0.016), (590, 0.003)])
def test_cleaning_takes_nothing_from_a_bright_pulse(tmp_path, dm, width_s):
    (found,) = search(tmp_path, lambda rng: 0, 2000, dm, width_s)
    assert found.snr > 0.88 * 2000  # a boxcar keeps 0.94 of a Gaussian
