"""Each method finds one pulse once, with the right time, DM, position and S/N."""

import math

import numpy as np
import pytest

import chirpline
from chirpline import sky
from scenes import TRACKED, scene
from searches import BEAM_DEG, METHODS, TREES, WHOLE_BAND, Search, apart_deg, pulse

SCENES = {
    "fixed": {},
    "tracked, two polarisations": {"pointing": TRACKED, "source": {"polarisations": 2}},
    "coarse channels": {"source": {"channels": 4}},
    "at the field's edge": {"source": {"pulses": [pulse(offset_deg=0.79)]}},
    "in the first samples": {"source": {"pulses": [pulse(time_s=0.003)]}},
    "in the last samples": {"source": {"pulses": [pulse(time_s=0.374)]}},
    "very bright": {"source": {"pulses": [pulse(snr=5000.0)]}},
}


@pytest.fixture(scope="module", params=SCENES)
def search(request):
    return Search(**SCENES[request.param])


@pytest.mark.parametrize("method", METHODS)
def test_one_pulse_is_one_candidate_with_true_values(search, method):
    (found,), (true,) = search.found[method], search.truth
    sweep_s = 4.148808e-3 * true.dm * (0.329**-2 - 0.331**-2)
    seconds, dm_share = (0.12 * sweep_s, 0.15) if method in WHOLE_BAND else (true.width_s / 3, 0.05)
    assert found.time_s == pytest.approx(true.time_s, abs=seconds)
    assert found.mjd == pytest.approx(true.mjd, abs=seconds / 86400)
    assert found.dm == pytest.approx(true.dm, rel=dm_share)
    assert sky.separation_deg((found.ra_deg, found.dec_deg), (true.ra_deg, true.dec_deg)) < 0.1 * BEAM_DEG
    assert sky.separation_deg((found.az_deg, found.el_deg), (true.az_deg, true.el_deg)) < 0.1 * BEAM_DEG
    assert not search.rejected[method]
    if method in WHOLE_BAND:
        # The pulse's energy over the noise of the whole sweep, against a Gaussian matched filter.
        best = true.snr * math.sqrt(7 / 8 * 1.505 * true.width_s / (sweep_s + true.width_s))
        assert 0.85 * best - 2 < found.snr < 1.05 * best + 3
        assert found.width_s is None
    else:
        assert 0.72 * true.snr < found.snr < 0.88 * true.snr + 3
    if method in TREES:
        assert 0.9 < found.width_s / true.width_s < 1.7


@pytest.mark.parametrize("method", METHODS)
def test_the_planned_snr_is_the_measured_one(search, method):
    (found,), (true,) = search.found[method], search.truth
    plugin = search.deployment.methods[method].plugin
    share = plugin.snr_share(search.run.stages[f"{method}.search"], true.dm, true.width_s)
    assert found.snr == pytest.approx(share * true.snr, rel=0.15)


def test_a_wide_field_with_relief_and_a_wide_band():
    """Here the w term is turns of phase, and the sky frequency and the curved sweep both matter."""
    search = Search(
        telescope={"dish_diameter_m": 4.0, "antennas": {"max_baseline_m": 90, "relief_m": 10}},
        pointing={"azimuth_deg": 200.0, "elevation_deg": 50.0},
        source={
            "centre_mhz": 40.0,
            "bandwidth_mhz": 8.0,
            "duration_s": 0.16,
            "pulses": [pulse(time_s=0.06, dm=0.02, width_s=0.001, snr=200.0, offset_deg=22.0)],
        },
        search={"dm_min": 0.012, "dm_max": 0.03, "radius_deg": 24.0, "max_width_s": 0.002},
    )
    for method in METHODS:
        (found,), (true,) = search.found[method], search.truth
        assert apart_deg(found, true) < 0.5, method  # a tenth of the beam
        assert found.dm == pytest.approx(true.dm, rel=0.1), method
        assert found.snr > (40 if method in WHOLE_BAND else 125), method


def test_one_subband_is_the_chirpolator():
    tables = scene(methods={"chirpolator-subband": {"subbands": 1}})
    deployment = chirpline.load_deployment(tables, methods=["chirpolator", "chirpolator-subband"])
    whole, one = sorted(chirpline.find_pulses(deployment), key=lambda found: found.method)
    assert (one.snr, one.time_s, one.dm, one.offset) == (whole.snr, whole.time_s, whole.dm, whole.offset)


def test_the_grids_lose_no_pulse_that_is_above_the_threshold():
    """Narrow pulses fall anywhere between pixels, dumps and DM trials, at an S/N of about 11."""
    rng = np.random.default_rng(5)
    pulses = [
        pulse(
            time_s=0.05 + 0.09 * index + rng.uniform(0, 0.01),
            dm=rng.uniform(22, 78),
            width_s=0.001,
            snr=15.0,
            offset_deg=rng.uniform(0, 0.8),
            bearing_deg=rng.uniform(0, 360),
        )
        for index in range(10)
    ]
    search = Search(TREES, source={"duration_s": 1.0, "pulses": pulses})
    for method in TREES:
        times_s = [found.time_s for found in search.found[method]]
        assert times_s == pytest.approx([true.time_s for true in search.truth], abs=0.001), method
