from dataclasses import replace

import numpy as np
import pytest

import chirpline
from beams import (
    beam_power,
    dynamic_spectrum,
    matched_snr,
    record,
    shaped_template,
    sky_frequencies,
    voltages,
)
from chirpline import Block, Calibration, Context
from chirpline_plugins.conditioning.inject import Inject, InjectOptions
from scenes import PULSE, scene

SAMPLES = 1 << 18
EARLY = PULSE | {"time_s": 0.04}


def noise(**source):
    channels = source.get("channels", 1)
    stream, block, _ = record(scene(source={"pulses": [], "duration_s": SAMPLES / 2e6} | source))
    assert block.samples * channels == SAMPLES
    return stream, block


def injector(stream, **options):
    stage = Inject(InjectOptions(**options), Context(search=chirpline.SearchOptions(**scene()["search"])))
    stage.describe(stream)
    return stage


def recovered_snr(stream, block, pulse=EARLY, seed=0, **beam):
    stage = injector(stream, pulses=[pulse], seed=seed)
    (added,), (true,) = stage.process(block), stage.injected(0, 1)
    return matched_snr(stream, beam_power(stream, added, true, **beam), true)


def with_voltages(block, series):
    parts = np.stack([series.real, series.imag], axis=-1)
    return replace(block, data=np.rint(parts).astype(np.int8))


@pytest.mark.parametrize(
    "source",
    [
        {"gain_spread": 0.5},
        {"channels": 512, "polarisations": 2, "centre_mhz": 1400.0},
        {"dead_antennas": [0, 3, 4]},
    ],
)
def test_a_pulse_has_the_snr_asked_for(source):
    assert recovered_snr(*noise(**source)) == pytest.approx(100, abs=8)


def test_a_scattered_pulse_in_part_of_the_band_has_its_matched_snr():
    stream, block = noise()
    keys = EARLY | {"centre_mhz": 330.4, "fwhm_mhz": 0.5, "scattering_s": 0.004}
    stage = injector(stream, pulses=[keys])
    (added,), (true,) = stage.process(block), stage.injected(0, 1)
    template = shaped_template(stream, keys)
    snr = np.vdot(template, dynamic_spectrum(stream, added, true)) / np.linalg.norm(template)
    assert snr == pytest.approx(100, abs=8)


def test_a_carrier_does_not_count_as_noise():
    stream, block = noise()
    tone = 30 * np.exp(2j * np.pi * np.arange(SAMPLES) / 4)[None, :, None, None]
    (added,) = injector(stream, pulses=[EARLY]).process(with_voltages(block, voltages(block) + tone))
    (plain,) = injector(stream, pulses=[EARLY]).process(block)
    ratio = np.var(voltages(added) - voltages(block) - tone.round()) / np.var(
        voltages(plain) - voltages(block)
    )
    assert ratio == pytest.approx(1, abs=0.03)


def test_a_pulse_follows_the_bandpass():
    stream, block = noise()
    bandpass = 1 + 0.7 * np.cos(2 * np.pi * (sky_frequencies(stream, SAMPLES) - 330e6) / 2e6)
    shaped = np.fft.ifft(np.fft.fft(voltages(block), axis=1) * bandpass[..., None], axis=1)
    assert recovered_snr(stream, with_voltages(block, shaped), bandpass=bandpass) == pytest.approx(100, abs=8)


def test_a_pulse_goes_through_the_cables():
    stream, block = noise()
    delays_s = np.random.default_rng(1).uniform(-3e-6, 3e-6, 8)
    stream = replace(stream, array=replace(stream.array, calibration=Calibration(delays_s[:, None])))
    assert recovered_snr(stream, block, delays_s=delays_s) == pytest.approx(100, abs=8)
    assert recovered_snr(stream, block) < 50


def test_a_pulse_far_below_one_count_survives():
    stream, block = noise()
    coarse = with_voltages(block, voltages(block) / 8)  # the pulse's rms is 0.15 counts
    pulse = EARLY | {"snr": 20.0, "width_s": 0.008}
    assert recovered_snr(stream, coarse, pulse) == pytest.approx(20, abs=3.5)


def test_blocks_and_masks():
    stream, block = noise(polarisations=2)
    valid = np.ones((8, SAMPLES, 1, 2, 1), bool)
    valid[2, 90_000:100_000], valid[5, :, :, 1] = False, False
    data = block.data * valid
    options = {"pulses": [EARLY], "every_s": 0.06, "width_s": (1e-3, 2e-3)}
    options |= {"scattering_s": (0, 1e-3), "fwhm_mhz": (1e-2, 2)}
    (whole,) = injector(stream, **options).process(Block(data, block.axes, 0, valid))
    changed = whole.data != data
    assert changed[2, 100_000:110_000].mean() > 0.1 and not (changed & ~valid).any()
    step = 3 * injector(stream, **options).granule
    for first in range(0, SAMPLES, step):
        span = slice(first, first + step)
        (part,) = injector(stream, **options).process(Block(data[:, span], block.axes, first, valid[:, span]))
        assert np.array_equal(part.data, whole.data[:, span])


def test_the_schedule_is_seeded_in_range_and_the_same_from_any_start():
    stream = replace(noise()[0], samples=None)
    pulses = list(injector(stream, every_s=0.5, snr=(10, 20), seed=3).injected(0, 50))
    assert [int(pulse.time_s / 0.5) for pulse in pulses] == list(range(100))
    for values, low, high in (
        ([pulse.snr for pulse in pulses], 10, 20),
        ([pulse.dm for pulse in pulses], 20, 80),
        ([pulse.width_s for pulse in pulses], 1e-3, 8e-3),
        ([np.degrees(np.hypot(*pulse.offset)) for pulse in pulses], 0, 0.8),
    ):
        assert low <= min(values) < low + (high - low) / 4 and high - (high - low) / 4 < max(values) <= high
    assert list(injector(stream, every_s=0.5, snr=(10, 20), seed=3).injected(20, 50)) == pulses[40:]
    assert list(injector(stream, every_s=0.5, snr=(10, 20), seed=4).injected(20, 50)) != pulses[40:]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "add nothing"),
        ({"every_s": 0.01}, "Raise every_s"),
        ({"every_s": 1, "dm": [9, 1]}, "swap"),
        ({"every_s": 0.2, "scattering_s": [0, 0.1]}, "Raise every_s"),
        ({"every_s": 1, "fwhm_mhz": [1e-4, 1]}, "Raise fwhm_mhz"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(chirpline.InputError, match=message):
        chirpline.conditioned_blocks(chirpline.load_deployment(scene(conditioning={"inject": table})))


def test_a_search_marks_the_injected_pulse_and_not_the_real_one():
    tables = scene(conditioning={"inject": {"pulses": [PULSE | {"time_s": 0.28, "bearing_deg": 200.0}]}})
    real, added = chirpline.find_pulses(chirpline.load_deployment(tables))
    assert (real.injected, added.injected) == (False, True)
    assert added.time_s == pytest.approx(0.28, abs=0.002)
    assert added.snr == pytest.approx(real.snr, rel=0.15)
