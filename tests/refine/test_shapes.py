from dataclasses import replace

import numpy as np
import pytest

from following import Following, assert_measured, deviations, small_scene

WIDE = {"bandwidth_mhz": 2.0, "duration_s": 0.24}


@pytest.mark.parametrize(("centre_mhz", "sign"), [(329.2, 1), (330.6, -1)])
def test_a_burst_in_an_eighth_of_the_band_has_the_snr_of_a_matched_filter(centre_mhz, sign):
    band = {"centre_mhz": centre_mhz, "fwhm_mhz": 0.25}
    following = Following(small_scene({"dm": 100.0} | band, source=WIDE))
    (pulse,) = following.truth
    guess = following.as_part_of_the_band(pulse, **band, sign=sign)
    (refined,) = following.refine(guess)
    assert max(map(abs, deviations(refined, pulse).values())) < 3.5
    assert refined.columns["refined_snr"] == pytest.approx(pulse.snr, rel=0.15)
    assert abs(refined.columns["refined_dm"] - pulse.dm) < abs(guess.dm - pulse.dm) / 3


def test_a_spectrum_that_the_search_did_not_report_is_found():
    following = Following(small_scene({"dm": 100.0, "centre_mhz": 330.5, "fwhm_mhz": 0.4}, source=WIDE))
    (pulse,) = following.truth
    assert_measured(*following.refine(following.as_tree(pulse)), pulse, least_share=0.87)


@pytest.mark.parametrize(("snr", "scattering_s"), [(30.0, 0.003), (150.0, 0.006)])
def test_a_scattered_pulse_is_timed_before_its_tail(snr, scattering_s):
    shape = {"dm": 100.0, "snr": snr, "width_s": 0.001, "scattering_s": scattering_s}
    following = Following(small_scene(shape, source=WIDE))
    pulse = replace(*following.truth, width_s=0.001 + scattering_s)
    guess = following.as_tree(replace(pulse, time_s=pulse.time_s + 0.6 * scattering_s))
    assert_measured(*following.refine(guess), pulse, least_share=0.87)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{"centre_mhz": 329.9, "fwhm_mhz": 0.12}, {"scattering_s": 0.004}])
def test_the_errors_of_shaped_bursts_are_honest(shape):
    found, shares = [], []
    for seed in range(6):
        pulses = [
            {"time_s": 0.1 + 0.15 * index, "snr": 20.0 + 2 * index, "width_s": 0.0015} | shape
            for index in range(10)
        ]
        following = Following(small_scene(*pulses, source={"seed": seed, "duration_s": 1.65}))
        for index, pulse in enumerate(following.truth):
            pulse, sign = replace(pulse, width_s=0.0015 + shape.get("scattering_s", 0)), (-1) ** index
            if "fwhm_mhz" in shape:
                (refined,) = following.refine(following.as_part_of_the_band(pulse, **shape, sign=sign))
            else:
                (refined,) = following.refine(following.as_tree(pulse, sign))
            found.append(list(deviations(refined, pulse).values()))
            shares.append(refined.columns["refined_snr"] / pulse.snr)
    rms = np.sqrt(np.mean(np.square(found), axis=0))
    assert ((rms > 0.7) & (rms < 1.35)).all(), rms
    assert 0.96 < np.mean(shares) < 1.04
