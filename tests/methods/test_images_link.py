"""The Chimageator with images on its link, from which it must do all that it does with products."""

import math
from pathlib import Path

import numpy as np
import pytest

import chirpline
from chirpline import InputError, dispersion, sky
from chirpline.planning.prediction import Prediction
from chirpline.searching import RunningSums
from scenes import TRACKED, scene
from searches import BEAM_DEG, Search, apart_deg, pulse

PAPER = Path(__file__).resolve().parents[2] / "deployments" / "paper.toml"
ELSEWHERE = {"offset_deg": 0.5, "bearing_deg": 300.0}
WIDE = {
    "telescope": {"dish_diameter_m": 4.0, "antennas": {"max_baseline_m": 200, "relief_m": 10}},
    "pointing": {"azimuth_deg": 200.0, "elevation_deg": 50.0},
    "source": {
        "centre_mhz": 20.0,
        "bandwidth_mhz": 5.0,
        "duration_s": 0.16,
        "pulses": [pulse(time_s=0.06, dm=0.004, width_s=0.001, snr=200.0, offset_deg=22.0, bearing_deg=0.0)],
    },
    "search": {"dm_min": 0.0025, "dm_max": 0.006, "radius_deg": 24.0, "max_width_s": 0.002},
}
SCENES = {
    "tracked": {"pointing": TRACKED, "source": {"polarisations": 2}},
    "at the field's edge": {"source": {"pulses": [pulse(offset_deg=0.79)]}},
    "so bright that it is flagged": {"source": {"pulses": [pulse(snr=5000.0)]}},
    "a wide band and field, far from the zenith": WIDE,
}


def with_images(**changes):
    search = Search(["chimageator"], {"chimageator": {"link": "images"}}, **changes)
    assert {block.axes for block in search.links["chimageator"]} == {("time", "pixel", "channel")}
    return search, search.found["chimageator"], search.rejected["chimageator"]


@pytest.mark.parametrize("name", SCENES)
def test_one_pulse_is_one_candidate_with_true_values(name):
    search, (found,), rejected = with_images(**SCENES[name])
    (true,), stream = search.truth, search.run.graph.stream
    sweep_s = dispersion.sweep_s(true.dm, stream)
    beam_deg = math.degrees(sky.LIGHT_M_PER_S / stream.band.centre_hz / 200)
    best = true.snr * math.sqrt(7 / 8 * 1.505 * true.width_s / (sweep_s + true.width_s))
    assert found.time_s == pytest.approx(true.time_s, abs=0.12 * sweep_s)
    assert found.dm == pytest.approx(true.dm, rel=0.15)
    assert apart_deg(found, true) < 0.1 * beam_deg
    assert 0.85 * best - 2 < found.snr < 1.05 * best + 3
    assert (found.caveat, rejected) == (None, [])


def test_pulses_on_one_track_from_two_directions_stay_two():
    search, found, _ = with_images(source={"pulses": [pulse(), pulse(snr=70.0, bearing_deg=200.0)]})
    for candidate, true in zip(
        *(sorted(each, key=lambda c: c.snr) for each in (found, search.truth)), strict=True
    ):
        assert apart_deg(candidate, true) < 0.15 * BEAM_DEG


def test_interference_and_dead_antennas_neither_give_candidates_nor_hide_the_pulse():
    faults = {
        "carriers": [{"mhz": 330.31, "power": 1.0}, {"mhz": 329.4, "power": 0.05}],
        "bursts": [{"time_s": 0.05, "width_s": 0.001, "power": 5.0}],
        "steady": [{"power": 0.01, **ELSEWHERE}],
        "dead_antennas": [2, 5],
    }
    _, (undisturbed,), _ = with_images(source={"dead_antennas": [2, 5]})
    search, (found,), _ = with_images(source=faults)
    assert found.snr > 0.8 * undisturbed.snr
    assert found.caveat is None and apart_deg(found, search.truth[0]) < 0.15 * BEAM_DEG


def test_a_source_outside_the_radius_is_never_placed_inside():
    _, found, (rejected,) = with_images(source={"pulses": [pulse(offset_deg=1.1, snr=200.0)]})
    assert (found, rejected.rejected) == ([], "outside the searched radius")
    # Beyond the images' margin only its sidelobes are seen.
    _, (found,), _ = with_images(source={"pulses": [pulse(offset_deg=2.0, snr=200.0)]})
    assert (found.offset, found.caveat) == (None, "no point source in the field fits")


def test_a_faint_sidelobe_of_a_distant_source_gets_no_position():
    source = {"pulses": [pulse(offset_deg=3.0, snr=1000.0)]}
    _, (found,), _ = with_images(telescope={"antennas": {"count": 64}}, source=source)
    assert found.snr < 12 and found.offset is None


@pytest.mark.parametrize("method", ["chimageator", "direct-tree"])
def test_pixels_follow_the_sky_for_hours(method):
    tables = scene(pointing=TRACKED, source={"duration_s": 1e4}, methods={"chimageator": {"link": "images"}})
    prediction, offset, time_s = (
        Prediction(chirpline.load_deployment(tables), method),
        (0.009, -0.007),
        7200.0,
    )
    stage, stream = prediction.integrate.make(), prediction.integrate.input
    towards = sky.direction(stream, time_s, offset) - sky.direction(stream, time_s)
    turns = np.outer(stream.array.positions_m @ towards / sky.LIGHT_M_PER_S, stream.band.frequencies_hz)
    voltages = np.empty(stream.shape(stage.granule), np.int8)
    voltages[:] = np.rint(50 * np.exp(2j * np.pi * turns))[:, None, :, None, None].view(float)
    first = round(time_s * stream.sample_rate_hz / stage.granule) * stage.granule
    (dumps,) = stage.process(chirpline.Block(voltages, stream.axes, first))
    field = stage.output.field if method == "chimageator" else prediction.search.stage.view.field
    assert field.offsets[dumps.data[0].sum(axis=1).argmax()] == pytest.approx(offset, abs=field.size)


def test_noise_has_unit_variance_between_pixels_and_gives_no_candidate():
    search, found, rejected = with_images(source={"duration_s": 1.5, "pulses": []})
    assert found == rejected == []
    stage = search.run.graph.nodes["chimageator.search"].make()
    for block in search.links["chimageator"]:
        stage._history.append(block)
    stage.view.turn_to(0)
    bank, window = stage.bank, stage._history.window(0, stage._history.end)
    sums, chirps = RunningSums(window, bank), bank.trials(0, window.samples - int(bank.longest), 0)
    edges, offsets = (
        bank.edges(chirps, window.samples),
        np.random.default_rng(1).uniform(-0.01, 0.01, (len(chirps), 2)),
    )
    snr = stage.view.sweep_sums(sums.data, bank.subband_of_step, edges, offsets) * sums.scales(chirps, *edges)
    assert (snr.mean(), snr.std()) == pytest.approx((0, 1), abs=0.05)


def test_block_size_changes_nothing():
    source = {"pulses": [pulse(snr=1000.0)], "bursts": [{"time_s": 0.3, "width_s": 0.001, "power": 2.0}]}
    (_, (one,), _), (_, (other,), _) = (
        with_images(pointing=TRACKED, source=source, runtime={"block_samples": samples})
        for samples in (1, 10**7)
    )
    assert (one.snr, one.time_s, one.dm, *one.offset) == pytest.approx(
        (other.snr, other.time_s, other.dm, *other.offset), rel=1e-5
    )


def test_the_counts_are_near_the_plan():
    search, _, _ = with_images(source={"duration_s": 1.5, "pulses": []})
    sent = sum(a.nbytes for b in search.links["chimageator"] for a in (b.data, b.valid, *b.extras.values()))
    before, after = (search.run.stages[f"chimageator.{role}"] for role in ("integrate", "search"))
    predicted = (
        before.predicted_operations_per_s,
        before.predicted_bytes_per_s,
        after.predicted_operations_per_s,
    )
    assert np.array([before.operations, sent, after.operations]) / 1.5 == pytest.approx(predicted, rel=0.15)


def link_bytes_per_s(antennas, **options):
    deployment = chirpline.load_deployment(PAPER).changed({"telescope": {"antennas": {"count": antennas}}})
    return Prediction(deployment, "chimageator", **options).figures()["link_bytes_per_s"]


def test_the_rate_of_images_does_not_grow_with_the_antennas_and_auto_takes_the_lesser():
    products, images, auto = (
        [link_bytes_per_s(count, link=link) for count in (128, 512)]
        for link in ("products", "images", "auto")
    )
    assert images[1] < 1.5 * images[0] and products[1] > 15 * products[0]
    assert auto == [products[0], images[1]] == list(map(min, products, images))
    assert link_bytes_per_s(512) == products[1]


def test_ground_too_uneven_for_one_image_is_refused():
    antennas = {"count": 200, "max_baseline_m": 200, "relief_m": 80}
    changes = {"telescope": {"antennas": antennas}, "search": {"radius_deg": 45.0}}
    deployment = chirpline.load_deployment(scene(**WIDE)).changed(changes)
    with pytest.raises(InputError, match="too uneven"):
        Prediction(deployment, "chimageator", link="images")
    assert "image_pixels" not in Prediction(deployment, "chimageator", link="auto").sizes()
