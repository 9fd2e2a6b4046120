"""The judge of random skies, on made-up candidates."""

from dataclasses import replace

import pytest

import chirpline
import skies
from scenes import PULSE, scene, truth

ALWAYS = {"azimuth_deg": 0, "elevation_deg": 0, "power": 1, "on_s": 1, "off_s": 0}


def test_a_perfect_search_has_no_fault_and_a_blind_one_misses_every_findable_pulse():
    findable = 0
    for seed in range(8):
        deployment = chirpline.load_deployment(skies.draw(seed))
        perfect, blind = (
            skies.compare(deployment, found, "fourier-tree") for found in (truth(deployment), [])
        )
        assert not perfect.false and not perfect.missed and len(blind.missed) == perfect.findable
        findable += perfect.findable
    assert findable >= 8


@pytest.mark.parametrize("change", [{"time_s": 0.16}, {"dm": 80.0}, {"offset": (0.0, 0.0)}])
def test_a_misplaced_candidate_and_a_second_one_are_false(change):
    deployment = chirpline.load_deployment(scene())
    (true,) = truth(deployment)
    misplaced = skies.compare(deployment, [replace(true, **change)], "fourier-tree")
    assert [fault.split()[0] for fault in skies.faults(misplaced)] == ["false", "missed"]
    twice = skies.compare(deployment, [replace(true, snr=9.0), true], "fourier-tree")
    assert [each.snr for each in twice.false] == [9] and not twice.missed


@pytest.mark.parametrize(
    ("shape", "share"),
    [
        ({}, 0.5),
        ({"centre_mhz": 329.5, "fwhm_mhz": 0.4}, 0),
        ({"centre_mhz": 330.5, "fwhm_mhz": 0.4}, 0.5**0.5),
    ],
)
def test_only_the_snr_outside_transmitters_counts(shape, share):
    covering = ALWAYS | {"centre_mhz": 329.5, "bandwidth_mhz": 2 - 2 * skies.MARGIN_MHZ}  # up to 330.5 MHz
    tables = scene(source={"pulses": [PULSE | shape], "transmitters": [covering]})
    simulator = chirpline.load_deployment(tables).open_source()
    track = skies.Track(simulator.options.pulses[0], simulator, simulator.describe())
    assert track.expected_snr("fourier-tree") == pytest.approx(80 * share, abs=0.5)
