"""Voltages with transmitters, and with the faults of real receivers and recorders."""

from dataclasses import replace

import numpy as np
import pytest

import skies
from chirpline_plugins.sources.simulator import Simulator
from searches import BEAM_DEG, METHODS, TREES, Search, apart_deg, pulse

HORIZON = {"azimuth_deg": 75.0, "elevation_deg": 0.0, "centre_mhz": 330.2}


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 2)) for seed in range(8)]
)
def test_a_random_sky_gives_its_pulses_and_nothing_else(seed):
    verdict = skies.judge(seed, "fourier-tree")
    assert verdict.findable and list(skies.faults(verdict)) == [], skies.describe(seed)


def test_noise_is_not_flagged_however_well_many_baselines_measure_it():
    array, source = {"antennas": {"count": 24}}, {"pulses": []}
    search = Search(["fourier-tree"], telescope=array, source=source, search={"radius_deg": 0.2})
    assert search.flagged_share("fourier-tree", 0, 0.4) < 5e-4


def test_a_radio_is_flagged_only_while_it_is_on():
    radio = HORIZON | {"bandwidth_mhz": 0.1, "power": 20.0, "on_s": 0.04, "off_s": 0.08}
    search = Search(source={"transmitters": [radio]})
    simulator = search.deployment.open_source()
    simulator.describe()
    (on_s, off_s), (next_s, _) = [span for span in simulator.on_times_s(0, 0, 0.4) if span[0] > 0][:2]
    for method in METHODS:
        (found,) = search.found[method]
        assert apart_deg(found, search.truth[0]) < 0.15 * BEAM_DEG, method
        assert 0.04 < search.flagged_share(method, on_s + 0.002, off_s - 0.002) < 0.2, method
    assert all(search.flagged_share(method, off_s + 0.01, next_s - 0.01) < 0.01 for method in TREES)


def test_a_radar_that_sweeps_as_a_pulse_does_is_rejected_because_it_is_no_point_source():
    radar = HORIZON | {"bandwidth_mhz": 1.0, "power": 0.1, "on_s": 0.012, "off_s": 0.1, "sweep": "down"}
    search = Search(["fourier-tree"], telescope={"antennas": {"count": 12}}, source={"transmitters": [radar]})
    assert [found.time_s for found in search.found["fourier-tree"]] == pytest.approx([0.15], abs=5e-4)
    assert "no point source in the field fits" in {each.rejected for each in search.rejected["fourier-tree"]}


def test_a_faint_pulse_on_the_track_of_a_bright_one_is_found_in_its_own_place():
    search = Search(TREES, source={"pulses": [pulse(snr=300.0), pulse(snr=25.0, bearing_deg=200.0)]})
    for method in TREES:
        faint, _ = sorted(search.found[method], key=lambda found: found.snr)
        true = min(search.truth, key=lambda true: true.snr)
        assert 15 < faint.snr < 28 and apart_deg(faint, true) < 0.2 * BEAM_DEG, method


@pytest.mark.parametrize(
    ("error_deg", "methods"), [(35.0, ["chirpolator-subband", "fourier-tree"]), (45.0, ["fourier-tree"])]
)
def test_a_bright_pulse_keeps_its_flagged_cells_in_a_poorly_calibrated_array(error_deg, methods):
    """At 45 degrees, its highest peak is outside the field."""
    array = {"antennas": {"count": 12}}
    source = {"phase_error_deg": error_deg, "pulses": [pulse(snr=400.0)], "duration_s": 0.3}
    flagged, unflagged = (
        Search(methods, telescope=array, source=source, conditioning={"excise": excise})
        for excise in (True, False)
    )
    for method in methods:
        assert flagged.found[method][0].snr > 0.9 * unflagged.found[method][0].snr, method


def gain_step(data, valid, times_s):
    data[:, times_s > 0.1] *= 1.3


def zeros(data, valid, times_s):
    data[:, abs(times_s - 0.08) < 0.04] = 0


def dropout(data, valid, times_s):
    data[:4, abs(times_s - 0.2) < 0.1] = valid[:4, abs(times_s - 0.2) < 0.1] = 0


@pytest.mark.parametrize(("fault", "share"), [(gain_step, 1), (zeros, 1), (dropout, (12 / 56) ** 0.5)])
def test_a_fault_costs_only_the_samples_concerned(monkeypatch, fault, share):
    """Four antennas of eight have 12 of the 56 cross products."""
    methods, read = ["chirpolator-subband", "fourier-tree"], Simulator.read

    def read_faulty(self, first_sample, samples):
        block = read(self, first_sample, samples)
        data, valid = (
            block.data.astype(np.float32),
            np.broadcast_to(block.valid, block.data.shape)[..., :1].copy(),
        )
        fault(data, valid, (first_sample + np.arange(block.samples)) / 2e6)
        return replace(block, data=np.rint(data).clip(-127, 127).astype(np.int8), valid=valid)

    clean = Search(methods)
    monkeypatch.setattr(Simulator, "read", read_faulty)
    faulty = Search(methods)
    for method in methods:
        (found,), (undisturbed,) = faulty.found[method], clean.found[method]
        assert found.snr == pytest.approx(share * undisturbed.snr, rel=0.12), method


@pytest.mark.slow
def test_a_narrow_part_of_a_narrow_band_gives_no_candidate_on_noise():
    """Its power is that of about 20 samples, which is far from Gaussian."""
    source = {"pulses": [], "duration_s": 8.0, "bandwidth_mhz": 0.25}
    assert Search(["fourier-tree"], source=source).found["fourier-tree"] == []
