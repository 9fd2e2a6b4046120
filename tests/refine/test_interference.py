from dataclasses import replace

import numpy as np
import pytest

from chirpline_plugins.refine.follow_up import FollowUp
from following import Following, assert_measured, small_scene

PULSE = {"dm": 100.0, "snr": 30.0}
HORIZON = {"azimuth_deg": 120.0, "elevation_deg": 2.0}
TRANSMITTERS = {
    "radio": HORIZON
    | {"centre_mhz": 330.3, "bandwidth_mhz": 0.03, "power": 100, "on_s": 0.02, "off_s": 0.03},
    "packets": HORIZON
    | {"centre_mhz": 329.6, "bandwidth_mhz": 0.3, "power": 20, "on_s": 2e-3, "off_s": 8e-3},
    "sparks": HORIZON | {"centre_mhz": 330.0, "bandwidth_mhz": 1.8, "power": 10, "on_s": 3e-4, "off_s": 0.02},
    "satellite": {"azimuth_deg": 39.0, "elevation_deg": 64.6, "in_beam": True}
    | {"centre_mhz": 329.7, "bandwidth_mhz": 0.4, "power": 5, "on_s": 5e-3, "off_s": 0.015},
}


def wide_scene(*pulses, **source):
    return small_scene(*pulses, source={"bandwidth_mhz": 2.0, "duration_s": 0.24} | source)


def flagged_share(following, candidate):
    follow_up = FollowUp(candidate, following.stream, following.stage.context)
    follow_up.measure()
    return (follow_up.fit.spectrum.exposure == 0).mean()


@pytest.mark.parametrize("kind", TRANSMITTERS)
def test_a_transmitter_that_crosses_the_track_is_flagged(kind):
    following = Following(wide_scene(PULSE, transmitters=[TRANSMITTERS[kind]]))
    (pulse,) = following.truth
    assert_measured(*following.refine(following.as_tree(pulse)), pulse)


@pytest.mark.parametrize(("excise", "least", "most"), [(True, 0.02, 0.08), (False, 0, 0)])
def test_about_the_cells_that_it_fills_are_flagged_and_none_without_excision(excise, least, most):
    """The packets fill 15% of the band for a fifth of the time."""
    following = Following(wide_scene(PULSE | {"snr": 300.0}, transmitters=[TRANSMITTERS["packets"]]))
    context = following.stage.context
    conditioning = context.conditioning.model_copy(update={"excise": excise})
    following.stage.context = replace(context, conditioning=conditioning)
    assert least <= flagged_share(following, *following.truth) <= most


@pytest.mark.parametrize(
    "shape",
    [
        {"dm": 1.0},
        {"width_s": 0.006},
        {"width_s": 0.001, "scattering_s": 0.004},
        {"centre_mhz": 329.6, "fwhm_mhz": 0.2},
    ],
)
def test_no_cell_of_a_very_bright_pulse_is_flagged_even_with_phase_errors(shape):
    following = Following(wide_scene(PULSE | {"snr": 1000.0} | shape))
    phases = np.exp(0.6j * np.resize([1, -1], 8)).reshape(8, 1, 1, 1, 1)  # a third of the power is lost
    turned = following.data.astype(float).view(complex) * phases
    following.data = np.rint(turned.view(float)).clip(-127, 127).astype(np.int8)
    (pulse,) = following.truth
    assert flagged_share(following, replace(pulse, width_s=pulse.width_s + shape.get("scattering_s", 0))) == 0


def test_a_brighter_pulse_at_the_same_time_from_elsewhere_is_no_interference():
    following = Following(wide_scene(PULSE | {"snr": 100.0}, PULSE | {"snr": 400.0, "bearing_deg": 240.0}))
    assert flagged_share(following, min(following.truth, key=lambda pulse: pulse.snr)) == 0


def test_a_step_in_gain_during_the_sweep_costs_little():
    following = Following(wide_scene(PULSE))
    following.data[:, 250_000:] = np.rint(1.2 * following.data[:, 250_000:]).clip(-127, 127)
    (pulse,) = following.truth
    assert_measured(*following.refine(following.as_tree(pulse)), pulse, least_share=0.7)
