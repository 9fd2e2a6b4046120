import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from chirpline import Band, Calibration, CandidateStream, InputError, sky
from chirpline_plugins.refine import subbands
from chirpline_plugins.refine.geometry import Geometry
from chirpline_plugins.refine.stage import Refine
from following import Following, assert_measured, deviations, small_scene
from scenes import TRACKED


@pytest.fixture(scope="module")
def usual():
    return small_scene({})


@pytest.mark.parametrize(
    "changes",
    [
        {"source": {"polarisations": 2, "channels": 5}},
        {"source": {"channels": 64}},
        {"pointing": TRACKED},
        {"source": {"gain_spread": 0.4, "dead_antennas": [2]}},
    ],
)
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.slow
def test_from_the_edge_of_a_whole_band_error_region(changes, sign):
    following = Following(small_scene({}, **changes))
    (pulse,) = following.truth
    assert_measured(*following.refine(following.as_whole_band(pulse, sign)), pulse)


def test_a_wide_band_whose_radial_error_is_several_beams():
    following = Following(
        small_scene(
            {"dm": 0.003, "time_s": 0.1, "snr": 80.0, "offset_deg": 30.0},
            source={"centre_mhz": 6.0, "bandwidth_mhz": 1.0},
            telescope={"antennas": {"max_baseline_m": 6000}},
            search={"dm_min": 0.001, "dm_max": 0.005, "radius_deg": 35.0},
        )
    )
    (pulse,) = following.truth
    guess = following.as_whole_band(pulse)
    assert np.hypot(*np.subtract(guess.offset, pulse.offset)) > 1.4 * following.beam
    assert_measured(*following.refine(guess), pulse)


@pytest.mark.slow
def test_dedispersion_is_coherent():
    """No filterbank could show this pulse: the best channel width leaves it eight times as wide."""
    pulse = {"dm": 1000.0, "width_s": 6e-5, "snr": 25.0, "time_s": 0.05}
    following = Following(small_scene(pulse, source={"bandwidth_mhz": 2.0, "duration_s": 0.55}))
    (pulse,) = following.truth
    (refined,) = following.refine(replace(following.as_tree(pulse), width_s=1e-3, snr=8.0))
    assert_measured(refined, pulse, least_share=0.7)


def test_carriers_bursts_and_a_steady_source_beside_the_pulse():
    interference = {
        "carriers": [{"mhz": 330.11, "power": 1.0}],
        "bursts": [{"time_s": 0.135, "width_s": 1e-3, "power": 10.0}],
        "steady": [{"power": 0.03, "offset_deg": 0.5, "bearing_deg": 60.0}],
        "bandwidth_mhz": 2.0,
    }
    following = Following(small_scene({"dm": 100.0, "snr": 60.0}, source=interference))
    (pulse,) = following.truth
    assert_measured(*following.refine(following.as_whole_band(pulse)), pulse, least_share=0.65)


@pytest.mark.parametrize(
    ("pulse", "bursts"),
    [
        ({"dm": 45.0, "width_s": 0.006, "snr": 30.0}, [{"time_s": 0.135, "width_s": 0.002, "power": 3.0}]),
        ({"dm": 2.0, "width_s": 0.002, "snr": 250.0}, []),
    ],
)
def test_a_barely_dispersed_pulse_is_spared_and_a_stronger_burst_is_not(pulse, bursts):
    following = Following(small_scene(pulse, source={"bandwidth_mhz": 2.0, "bursts": bursts}))
    (truth,) = following.truth
    (refined,) = following.refine(replace(truth, method="tree", width_s=1.6 * truth.width_s))
    assert max(map(abs, deviations(refined, truth).values())) < 3.5
    assert 0.7 < refined.columns["refined_snr"] / truth.snr < 1.1  # the burst blanks a third of the sweep


@pytest.mark.parametrize("apart_s", [0.008, 0.03])
def test_a_faint_burst_is_not_taken_for_its_bright_neighbour(apart_s):
    following = Following(small_scene({"snr": 70.0}, {"snr": 18.0, "time_s": 0.12 + apart_s}))
    for refined, pulse in zip(
        following.refine(*map(following.as_tree, following.truth)), following.truth, strict=True
    ):
        assert_measured(refined, pulse)


@pytest.mark.parametrize("apart_s", [0.004, 0.012])
def test_a_faint_neighbour_is_not_taken_for_noise(apart_s):
    following = Following(small_scene({"snr": 120.0}, {"snr": 18.0, "time_s": 0.12 + apart_s}))
    (refined,) = following.refine(following.as_tree(following.truth[0]))
    assert refined.columns["refined_status"] == "confirmed"
    assert refined.columns["refined_snr"] == pytest.approx(120, rel=0.1)


def test_a_recording_of_one_polarisation_takes_the_first_of_a_calibration(usual):
    following = Following(usual)
    delays_s = np.stack([np.zeros(8), np.random.default_rng(1).uniform(0, 4e-5, 8)], axis=1)
    array = replace(following.stream.array, calibration=Calibration(delays_s))
    following.stage.describe(following.stream.becomes(CandidateStream, array=array))
    assert_measured(*following.refine(following.as_tree(*following.truth)), *following.truth)


def test_the_calibration_is_taken_out(usual):
    following = Following(usual)
    random = np.random.default_rng(1)
    delays, phases = random.integers(-20, 20, 8), np.exp(2j * np.pi * random.uniform(size=8))
    stream, samples = following.stream, following.data.astype(float).view(complex)
    for antenna, (delay, phase) in enumerate(zip(delays, phases, strict=True)):
        fringe = np.exp(-2j * np.pi * stream.band.centre_hz * delay / stream.sample_rate_hz)
        samples[antenna] = np.roll(samples[antenna], delay, axis=0) * fringe * phase
    following.data = np.rint(samples.view(float)).astype(np.int8)
    calibration = Calibration(
        delays[:, None] / stream.sample_rate_hz, gains=phases[:, None, None], frequencies_hz=np.array([330e6])
    )
    following.stage.describe(
        stream.becomes(CandidateStream, array=replace(stream.array, calibration=calibration))
    )
    assert_measured(*following.refine(following.as_tree(*following.truth)), *following.truth)


def test_gaps_and_the_end_of_the_recording_bias_nothing():
    following = Following(small_scene({"time_s": 0.268, "snr": 50.0}))
    following.valid[:, 139_000:140_000] = False
    following.valid[3, 135_000:] = False
    assert_measured(
        *following.refine(following.as_tree(*following.truth)), *following.truth, least_share=0.65
    )


def test_noise_and_interference_are_kept_but_not_confirmed():
    following = Following(
        small_scene({}, source={"bursts": [{"time_s": 0.22, "width_s": 2e-3, "power": 5.0}]})
    )
    (pulse,) = following.truth
    guesses = [
        spoil(replace(pulse, time_s=time_s, snr=10.0))
        for time_s in (0.04, 0.2)
        for spoil in (following.as_tree, following.as_whole_band)
    ]
    refined = following.refine(*guesses)
    assert [each.time_s for each in refined] == [each.time_s for each in guesses]
    for each in refined:
        assert each.columns["refined_status"].startswith("not confirmed")
        assert each.columns["refined_snr"] < 6
        assert each.columns["refined_dm"] is None
        assert set(each.columns) == set(Refine.columns)


def test_the_skewed_noise_of_a_few_samples_is_not_confirmed():
    following = Following(small_scene({"snr": 0.01, "width_s": 2e-5}), max_per_s=100.0)
    guesses = [replace(*following.truth, time_s=time_s, snr=8.0) for time_s in np.linspace(0.02, 0.2, 8)]
    assert all(each.columns["refined_status"].startswith("not") for each in following.refine(*guesses))


def test_a_storm_is_rate_limited_brightest_first_and_nothing_is_lost(usual):
    following = Following(usual, max_per_s=0.05)
    guess = following.as_tree(*following.truth)
    storm = [replace(guess, snr=8.0 + index / 100, dm=guess.dm + index / 1e3) for index in range(500)]
    rejected, other = replace(guess, rejected="outside", snr=99.0), replace(guess, method="other")
    *refined, passed, of_other = following.refine(*storm, rejected, other)
    assert [each.columns["refined_status"][:7] for each in refined] == ["skipped"] * 499 + ["confirm"]
    assert passed is rejected
    assert of_other.columns["refined_status"] == "confirmed"
    assert following.stage.counters == {"skipped": 499, "confirmed": 2}


def test_what_cannot_be_followed_says_why(usual):
    following = Following(usual)
    guess = following.as_tree(*following.truth)
    blind, late = following.refine(replace(guess, offset=None), replace(guess, time_s=50.0))
    following.valid[:] = False
    (gone,) = following.refine(guess)
    for candidate, words in ((blind, "no position"), (late, "too few"), (gone, "gone")):
        assert candidate.columns["refined_status"].startswith("skipped")
        assert words in candidate.columns["refined_status"]


def test_a_line_of_antennas_gives_one_large_error(tmp_path, usual):
    rows = "".join(f"a{east},{east},0,0\n" for east in (0, 30, 75, 140, 200, 260))
    (tmp_path / "line.csv").write_text("name,east_m,north_m,up_m\n" + rows)
    pointing = {"azimuth_deg": 0.0, "elevation_deg": 60.0}
    following = Following(
        small_scene({}, telescope={"antennas": str(tmp_path / "line.csv")}, pointing=pointing)
    )
    (refined,) = following.refine(following.as_tree(*following.truth))
    assert_measured(refined, *following.truth)
    assert refined.columns["refined_az_error_deg"] < 0.01 < 0.5 < refined.columns["refined_el_error_deg"]


def test_the_cutouts_show_the_pulse_at_its_time(usual):
    following = Following(usual)
    (refined,) = following.refine(following.as_whole_band(*following.truth))
    profile, spectrum = refined.cutouts["profile"], refined.cutouts["spectrum"]
    edges_s = np.linspace(*profile.x_range, profile.values.size + 1)
    assert edges_s[profile.values.argmax()] == pytest.approx(0.12, abs=1e-3)
    assert spectrum.y_range == (329.75, 330.25)
    assert np.std(spectrum.values[:, :25]) == pytest.approx(1, abs=0.1)


def test_a_long_sweep_is_followed_within_the_memory_limit_or_skipped(monkeypatch):
    following = Following(small_scene({"dm": 8000.0}, source={"duration_s": 1.2}))
    guess = following.as_tree(*following.truth)
    monkeypatch.setattr(subbands, "MOST_PIECE_VALUES", 1 << 17)
    tracemalloc.start()
    (refined,) = following.refine(guess)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_measured(refined, *following.truth)
    assert peak_bytes < following.data.nbytes
    monkeypatch.setattr(subbands, "MOST_PIECE_VALUES", 1 << 10)
    assert "too much memory" in following.refine(guess)[0].columns["refined_status"]


def test_a_source_turns_with_the_sky(usual):
    following = Following(usual)
    stream, offset = following.stream, np.array([0.01, -0.02])
    geometry = Geometry(stream, following.stage.context, 0.0)
    first, later = (
        sky.to_icrs(
            *sky.angles_deg(geometry.direction(offset, time_s)), stream.array.site, stream.mjd(time_s)
        )
        for time_s in (0.0, 60.0)
    )
    assert sky.separation_deg(first, later) < 1e-5


def test_spectra_are_refused():
    with pytest.raises(InputError, match="needs voltages"):
        Refine().describe(CandidateStream(start_ns=0, sample_rate_hz=1e3, band=Band(1e9, 1e8), samples=10))
