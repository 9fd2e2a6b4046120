"""Voltages from which the telescope has already taken the delay and phase towards the pointing."""

import numpy as np
import pytest

import chirpline
from beams import LIGHT
from chirpline import sky
from chirpline_plugins.commands.interferometry.recording import open_recording
from following import Following, assert_measured, small_scene
from scenes import TRACKED, scene

TELESCOPE = {"delay_tracked": True}


def steady(offset_deg):
    emitter = {"power": 20.0, "offset_deg": offset_deg, "bearing_deg": 0}
    source = {"pulses": [], "duration_s": 0.002, "bandwidth_mhz": 0.5, "steady": [emitter]}
    return chirpline.load_deployment(scene(telescope=TELESCOPE, source=source))


def phasors(voltages):
    """Of each antenna against the first."""
    products = (voltages * voltages[0].conj()).sum(axis=1)
    return products / abs(products)


@pytest.mark.parametrize("offset_deg", [0.0, 0.5])
def test_simulated_phases_are_those_of_the_offset_from_the_pointing(offset_deg):
    source = steady(offset_deg).open_source()
    stream = source.describe()
    voltages = source.read(0, stream.samples).data[:, :, 0, 0].astype(float) @ [1, 1j]
    away = sky.unit_vector(40, 65 + offset_deg) - sky.unit_vector(40, 65)
    turns = (stream.array.positions_m - stream.array.positions_m[0]) @ away * 330e6 / LIGHT
    np.testing.assert_allclose(phasors(voltages), np.exp(2j * np.pi * turns), atol=0.05)


def test_image_and_calibrate_do_not_take_the_delays_out_twice():
    with open_recording(steady(0.0), None) as recording:
        (spectra,) = recording.spectra(1, range(recording.samples))
    np.testing.assert_allclose(phasors(spectra[0, 0]), 1, atol=0.05)


def test_a_pulse_is_refined():
    following = Following(small_scene({}, telescope=TELESCOPE, pointing=TRACKED))
    (pulse,) = following.truth
    assert_measured(*following.refine(following.as_whole_band(pulse)), pulse)
