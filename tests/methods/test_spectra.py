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


def spikes(rng):
    """Undispersed, each in a random part of the band."""
    power = np.zeros((SAMPLES, CHANNELS))
    for start, low in zip(rng.integers(0, SAMPLES, 30), rng.integers(0, CHANNELS - 8, 30), strict=True):
        power[start : start + rng.integers(1, 12), low : low + rng.integers(8, CHANNELS)] = rng.uniform(1, 30)
    return power


def level_step(rng):
    return 3.0 * (TIMES_S[:, None] > 2.5) * (np.arange(CHANNELS) < 32)


def dropout(rng):
    return -50.0 * (abs(TIMES_S[:, None] - 8) < 0.3) * (np.arange(CHANNELS) >= 96)


def rescaling(rng):
    """Each eighth of the band takes a new level every quarter of a second."""
    return rng.normal(0, 0.2, (SAMPLES // 250, 8)).repeat(250, axis=0).repeat(CHANNELS // 8, axis=1)


def quiet(rng):
    return 0


def burst(dm=400.0, width_s=0.004, channels=slice(None), tail_s=0.0):
    """(time, channel), with a matched S/N of 1."""
    arrivals_s = 5 + 4148.808 * dm * (FREQUENCIES_MHZ**-2 - FREQUENCIES_MHZ[0] ** -2)
    power = np.zeros((SAMPLES, CHANNELS))
    power[:, channels] = np.exp2(-4 * ((TIMES_S[:, None] - arrivals_s[channels]) / width_s) ** 2)
    if tail_s:
        power = lfilter([1], [1, -np.exp(-SAMPLE_S / tail_s)], power, axis=0)
    return power / np.linalg.norm(power)


def search(folder, trouble, signal, source=None, filled=None, **options):
    rng = np.random.default_rng(0)
    power = rng.normal(size=(SAMPLES, CHANNELS)) + signal + trouble(rng)
    if filled is not None:
        power[filled] = 0
    keys = {"nchans": CHANNELS, "nbits": 32, "fch1": 1500.0, "foff": -2.5, "tsamp": SAMPLE_S}
    path = recordings.write_filterbank(folder / "a.fil", (power + 50).astype(np.float32).tobytes(), **keys)
    tables = {
        "source": {"kind": "filterbank", "files": str(path), **(source or {})},
        "search": {"methods": ["tree"], "dm_max": 600.0, "max_width_s": 0.016, **options},
    }
    return chirpline.find_pulses(chirpline.load_deployment(tables))


@pytest.mark.parametrize("trouble", [drift, hum, transmitters, spikes, level_step, dropout])
def test_interference_neither_gives_candidates_nor_hides_a_faint_pulse(tmp_path, trouble):
    (found,) = search(tmp_path, trouble, 16 * burst())
    assert (found.time_s, found.dm) == (pytest.approx(5, abs=0.003), pytest.approx(400, abs=4))
    assert 12 < found.snr < 18


@pytest.mark.slow
def test_levels_that_keep_stepping_seldom_give_wide_candidates(tmp_path):
    """Near the end of the file, too few copies of a long track are left to show its noise."""
    found = search(tmp_path, rescaling, 25 * burst(), max_width_s=0.032)
    (pulse,) = (each for each in found if each.time_s < 10)
    assert pulse.dm == pytest.approx(400, abs=4) and pulse.snr > 20 and len(found) <= 2


@pytest.mark.slow
def test_a_train_of_wide_pulses_is_not_taken_for_stepping_levels(tmp_path):
    train = sum(np.roll(20 * burst(width_s=0.016), 150 * number, axis=0) for number in range(10))
    found = search(tmp_path, quiet, train)
    assert len(found) == 10 and min(each.snr for each in found) > 15


def test_noise_beside_a_stretch_filled_with_the_mean_is_not_underestimated(tmp_path):
    filled = np.zeros((SAMPLES, CHANNELS), bool)
    for start, low in ((1000, 0), (2500, 32), (7000, 64), (9000, 96)):
        filled[start + low : start + 1000, low : low + 32] = True
    (found,) = search(tmp_path, quiet, 16 * burst(), filled=filled, max_width_s=0.032)
    assert found.dm == pytest.approx(400, abs=4)


@pytest.mark.parametrize(("dm", "width_s"), [(20, 0.004), (60, 0.016), (590, 0.003)])
def test_cleaning_takes_nothing_from_a_bright_pulse(tmp_path, dm, width_s):
    (found,) = search(tmp_path, quiet, 2000 * burst(dm, width_s))
    assert found.snr > 0.88 * 2000  # a boxcar keeps 0.94 of a Gaussian


@pytest.mark.parametrize("snr", [40, 3000])
def test_a_pulse_as_wide_as_its_sweep_is_not_taken_for_a_drift(tmp_path, snr):
    (found,) = search(tmp_path, drift, snr * burst(dm=30, width_s=0.03), max_width_s=0.032)
    assert found.time_s == pytest.approx(5, abs=0.01) and found.snr > 0.75 * snr


@pytest.mark.parametrize("snr", [16, 500])
@pytest.mark.parametrize("first", [0, 40, 102])
def test_a_burst_in_a_fifth_of_the_band_keeps_its_snr_and_gives_its_band(tmp_path, first, snr):
    (found,) = search(tmp_path, quiet, snr * burst(channels=slice(first, first + 26)))
    assert 0.8 * snr < found.snr < 1.1 * snr
    assert (found.high_mhz, found.low_mhz) == pytest.approx(FREQUENCIES_MHZ[[first, first + 25]], abs=15)


@pytest.mark.parametrize("snr", [30, 1000])
def test_a_scattered_pulse_is_one_candidate(tmp_path, snr):
    (found,) = search(tmp_path, quiet, snr * burst(tail_s=0.015))
    assert found.dm == pytest.approx(400, abs=8) and found.snr > 0.8 * snr


def test_the_extra_trials_give_nothing_on_noise(tmp_path):
    assert search(tmp_path, quiet, 0, threshold_snr=6.5) == []


def test_a_narrow_burst_near_the_coherent_dm_keeps_its_time_resolution(tmp_path):
    """Without the key, a burst of this DM is taken to be smeared over 13 ms."""
    signal, grid = 14 * burst(dm=1500, width_s=0.001), {"dm_min": 1400.0, "dm_max": 1600.0}
    (found,) = search(tmp_path, quiet, signal, {"coherent_dm": 1500.0}, **grid)
    assert found.width_s < 0.002 and found.dm == pytest.approx(1500, abs=2)
    assert all(each.snr < 0.8 * found.snr for each in search(tmp_path, quiet, signal, **grid))


@pytest.mark.parametrize("is_reversed", [False, True])
def test_only_a_pulse_that_sweeps_upwards_draws_a_warning_about_the_sideband(tmp_path, caplog, is_reversed):
    found = search(tmp_path, spikes, 60 * burst()[:, :: -1 if is_reversed else 1])
    assert ("sideband" in caplog.text, len(found)) == (is_reversed, not is_reversed)


def test_peaks_beyond_the_ceiling_are_left_out_with_a_warning(tmp_path, caplog):
    one = 20 * burst(dm=100)[4900:5500]
    train = np.zeros((SAMPLES, CHANNELS))
    for start in range(5000, 5800, 20):
        train[start : start + len(one)] += one
    assert 16 <= len(search(tmp_path, quiet, train, max_fits_per_s=1)) < 40
    assert "too many peaks" in caplog.text
