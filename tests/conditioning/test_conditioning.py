"""What the methods get: equal noise, phased to the pointing, with interference masked."""

from dataclasses import replace

import numpy as np
import pytest

import chirpline
from chirpline.pipeline.graph import Graph
from chirpline.pipeline.inline import InlineRun
from chirpline_plugins.conditioning.channelise import NOISE_COUNTS
from scenes import TRACKED, scene

AT_THE_POINTING = {"power": 1.0, "offset_deg": 0.0, "bearing_deg": 0.0}


def conditioned(**changes):
    """Voltages (antenna, time, channel, polarisation) in units of the noise, their mask and the stream."""
    stream, blocks = chirpline.conditioned_blocks(chirpline.load_deployment(scene(**changes)))
    blocks = list(blocks)
    voltages = np.concatenate([block.data for block in blocks], axis=1).astype(np.float32).view(np.complex64)
    valid = np.concatenate([block.valid.mean(axis=(2, 3, 4)) for block in blocks], axis=1)
    return voltages[:, : stream.samples, ..., 0] / (NOISE_COUNTS * 2**0.5), valid[:, : stream.samples], stream


def test_gains_are_equalised_and_a_dead_antenna_is_masked():
    voltages, valid, _ = conditioned(source={"gain_spread": 0.6, "dead_antennas": [5], "polarisations": 2})
    alive = np.arange(8) != 5
    assert (abs(voltages[alive]) ** 2).mean(axis=(1, 2)) == pytest.approx(1, abs=0.03)
    assert valid[alive].mean() > 0.999
    assert not valid[5].any() and not voltages[5].any()


@pytest.mark.parametrize("changes", [{}, {"pointing": TRACKED}, {"source": {"channels": 8}}])
def test_a_source_at_the_pointing_has_zero_phase_on_long_baselines(changes):
    source = {"pulses": [], "steady": [AT_THE_POINTING]}
    source_channels = changes.get("source", {}).get("channels", 1)
    voltages, _, _ = conditioned(
        **changes | {"source": source | changes.get("source", {})},
        telescope={"antennas": {"max_baseline_m": 8000}},
        search={"radius_deg": 0.01},
    )
    visibilities = (voltages[:1] * voltages[1:].conj()).mean(axis=(1, 3))
    # The channels at either edge of one of the source's hold a little of the opposite edge.
    inner = visibilities.reshape(7, source_channels, -1)[..., 1:-1]
    assert abs(np.angle(inner)).max() < 0.1
    assert visibilities.real.mean() == pytest.approx(0.5, abs=0.04)  # half of the power is the source's


def test_each_polarisation_is_delayed_by_its_own_cable():
    """The cables differ by most of a spectrum, so a shift common to both would lose one of them."""
    tables = scene(source={"polarisations": 2, "pulses": [], "steady": [AT_THE_POINTING]})
    deployment = chirpline.load_deployment(tables)
    delays_s = np.random.default_rng(0).uniform(-2e-5, 2e-5, (8, 2))
    deployment.array = replace(deployment.array, calibration=chirpline.Calibration(delays_s=delays_s))
    _, blocks = chirpline.conditioned_blocks(deployment)
    voltages = next(blocks).data.astype(np.float32).view(np.complex64)[..., 0] / (NOISE_COUNTS * 2**0.5)
    assert (voltages[:1] * voltages[1:].conj()).mean(axis=(1, 2)) == pytest.approx(0.5, abs=0.04)


def test_a_steady_tone_is_masked_in_its_own_channel():
    voltages, _, stream = conditioned(source={"carriers": [{"mhz": 330.3, "power": 1.0}]})
    power = (abs(voltages) ** 2).mean(axis=(0, 1, 3))
    assert power[abs(stream.band.frequencies_hz - 330.3e6).argmin()] == 0
    assert power.max() < 1.1 and np.median(power) > 0.9


def test_a_strong_transmitter_stays_out_of_distant_channels():
    """A plain FFT would put 1% of this tone three channels away, which is five times the noise there."""
    tone = {"mhz": 330.0 + 2 / 64 * 10, "power": 8.0}  # between two channels, where it leaks most
    voltages, _, stream = conditioned(source={"pulses": [], "carriers": [tone]})
    coherence = abs((voltages[0] * voltages[1].conj()).mean(axis=(0, 2)))
    assert coherence[abs(stream.band.frequencies_hz - 1e6 * tone["mhz"]) > 8e4].max() < 0.1


def test_channels_must_be_a_power_of_two_times_the_sources():
    with pytest.raises(chirpline.InputError, match=r"conditioning\.channels = 48.*power of two"):
        conditioned(conditioning={"channels": 48})


def test_a_dead_antenna_is_reported_as_masked_and_the_last_blocks_padding_is_not():
    deployment = chirpline.load_deployment(scene(source={"dead_antennas": [5], "duration_s": 0.2}))
    run, reports = InlineRun(Graph(deployment)), []
    stage = run.stages["channelise"]
    stage.context = replace(stage.context, report_flags=lambda _, shares, __: reports.append(shares))
    for _ in run.outputs():
        pass
    assert run.graph.stream.samples % stage.granule
    assert np.concatenate(reports).mean(axis=1) == pytest.approx(1 / 8, abs=0.01)
