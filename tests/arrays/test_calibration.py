import sys
from dataclasses import replace

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

import chirpline
from chirpline import InputError, Pointing, sky
from chirpline_plugins.commands.calibrate import calibrate
from chirpline_plugins.commands.correlate import correlate
from chirpline_plugins.commands.interferometry.solving import solve
from chirpline_plugins.sources.simulator import Simulator
from scenes import PULSE, TRACKED, scene, write_scene

FAULTS = {"delay_error_s": 3e-6, "phase_error_deg": 180, "fault_seed": 4}
CALIBRATOR = FAULTS | {"seed": 9, "duration_s": 0.05, "pulses": [], "steady": [{"power": 0.1}]}
NAMES = [f"ant{index:02d}" for index in range(8)]
GOOD = {"format": "chirpline-calibration", "version": 1, "names": NAMES, "delays_s": np.zeros((8, 1))}
GAINS = {"gains": np.ones((8, 2, 1)), "frequencies_hz": [329.5e6, 330.5e6]}


def invoke(*arguments):
    application = typer.Typer()
    application.command()(calibrate)
    return CliRunner().invoke(application, list(map(str, arguments)), catch_exceptions=False).stdout


def true_paths(deployment):
    source = deployment.open_source()
    source.describe()
    return source.signal_paths()


def coherence(solved, true_response, frequencies_hz):
    """The worst polarisation's share of a perfect beam's amplitude."""
    errors = np.exp(1j * np.angle(true_response * solved.response(frequencies_hz).conj()))
    used = ~solved.flagged[:, None, :]
    return (abs((errors * used).sum(axis=0)) / used.sum(axis=0)).mean(axis=0).min()


def test_solving_then_searching_recovers_the_perfect_snr(tmp_path):
    calibration = {"calibration": str(tmp_path / "gains.npz")}
    invoke(
        write_scene(tmp_path, scene(telescope=calibration, source=CALIBRATOR)),
        "--out",
        tmp_path / "gains.npz",
    )

    def best(**changes):
        found = chirpline.find_pulses(chirpline.load_deployment(scene(**changes)))
        return max(found, key=lambda candidate: candidate.snr, default=None)

    perfect, solved, unsolved = best(), best(source=FAULTS, telescope=calibration), best(source=FAULTS)
    assert solved.snr >= 0.95 * perfect.snr
    assert solved.time_s == pytest.approx(PULSE["time_s"], abs=1e-3)
    assert sky.separation_deg((solved.az_deg, solved.el_deg), (perfect.az_deg, perfect.el_deg)) < 0.02
    assert unsolved is None or unsolved.snr < 0.5 * perfect.snr


@pytest.mark.parametrize(
    "source",
    [
        {"delay_error_s": 50e-6, "polarisations": 2, "dead_antennas": [0, 5], "gain_spread": 0.3},
        {"channels": 32, "carriers": [{"mhz": 330.2, "power": 0.3}]},
    ],
)
def test_delays_and_phases_match_the_truth(source):
    deployment = chirpline.load_deployment(scene(pointing=TRACKED, source=CALIBRATOR | source))
    solved, truth = solve(deployment).array.calibration, true_paths(deployment)
    alive = ~solved.flagged.any(axis=1)
    assert np.flatnonzero(~alive).tolist() == source.get("dead_antennas", [])
    expected_s = truth.delays_s[alive] - np.median(truth.delays_s[alive], axis=0)
    np.testing.assert_allclose(solved.delays_s[alive], expected_s, atol=20e-9)
    assert coherence(solved, truth.response(solved.frequencies_hz), solved.frequencies_hz) > 0.99


def test_gains_follow_a_rippled_bandpass(monkeypatch):
    frequencies_hz = np.linspace(329e6, 331e6, 400)
    ripple = np.sin(np.linspace(0, 12, 400) + np.arange(8)[:, None])
    truth = chirpline.Calibration(gains=np.exp(0.8j * ripple)[..., None], frequencies_hz=frequencies_hz)
    monkeypatch.setattr(Simulator, "signal_paths", lambda _: truth)
    solved = solve(chirpline.load_deployment(scene(source=CALIBRATOR | {"steady": [{"power": 0.3}]})))
    assert coherence(solved.array.calibration, truth.response(frequencies_hz), frequencies_hz) > 0.995


def test_a_source_away_from_the_pointing():
    north = {"power": 0.1, "offset_deg": 0.5, "bearing_deg": 0}
    deployment = chirpline.load_deployment(scene(pointing=TRACKED, source=CALIBRATOR | {"steady": [north]}))
    solved = solve(deployment, Pointing(TRACKED["ra_deg"], TRACKED["dec_deg"] + 0.5, True)).array.calibration
    response = true_paths(deployment).response(solved.frequencies_hz)
    assert coherence(solved, response, solved.frequencies_hz) > 0.99


def test_a_noisy_antenna_and_a_delay_beyond_reach_are_flagged(monkeypatch):
    delays_s = np.zeros((8, 1))
    delays_s[3] = 640e-6
    truth = chirpline.Calibration(delays_s, flagged=np.arange(8)[:, None] == 6)
    monkeypatch.setattr(Simulator, "signal_paths", lambda _: truth)
    whole = Simulator.read

    def noisy(source, first, samples):
        data = whole(source, first, samples).data.copy()
        data[6] = np.random.default_rng(first).integers(-20, 21, data[6].shape)
        return replace(whole(source, first, 1), data=data)

    monkeypatch.setattr(Simulator, "read", noisy)
    solution = solve(chirpline.load_deployment(scene(source=CALIBRATOR)))
    assert solution.reach_s == pytest.approx(512e-6)
    assert np.flatnonzero(solution.array.calibration.flagged).tolist() == [3, 6]


@pytest.mark.parametrize("carriers", [[], [{"mhz": 330.2, "power": 1.0}]])
def test_no_source_is_refused(tmp_path, carriers):
    path = write_scene(tmp_path, scene(source=CALIBRATOR | {"steady": [], "carriers": carriers}))
    with pytest.raises(InputError, match="no significant source"):
        invoke(path, "--out", tmp_path / "gains.npz")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="--overwrite"):
        invoke(path, "--out", path)


@pytest.fixture
def load(tmp_path):
    def loaded(entries, **telescope):
        np.savez(tmp_path / "own.npz", **entries)
        tables = scene(telescope={"calibration": str(tmp_path / "own.npz"), **telescope})
        return chirpline.load_deployment(tables).array.calibration

    return loaded


def test_a_file_is_matched_by_name_and_masks_other_bands(load):
    entries = GOOD | GAINS | {"names": ["spare", *NAMES[:0:-1]], "delays_s": np.arange(8)[:, None] * 1e-9}
    calibration = load(entries, flag=["ant00"])
    assert calibration.delays_s[1:, 0] * 1e9 == pytest.approx([7, 6, 5, 4, 3, 2, 1])
    response = abs(calibration.response(np.array([320e6, 329e6, 331e6, 332e6])))
    assert not response[0].any()
    assert response[1, :, 0] == pytest.approx([0, 1, 1, 0])


def test_moved_antennas_are_reported(load, caplog):
    positions_m = chirpline.load_deployment(scene()).array.positions_m + 100
    load(GOOD | {"positions_m": positions_m})
    assert not caplog.text
    positions_m[4, 0] += 2
    load(GOOD | {"positions_m": positions_m})
    assert "'ant04' 2.00 m" in caplog.text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format": "other"}, "its format is not"),
        ({"version": 2}, "its version is 2"),
        ({"names": [*NAMES[:7], "x"]}, "lacks 1 of the array's antennas, 'ant07'"),
        ({"names": [*NAMES[:7], "ant00"]}, "occurs twice"),
        ({"names": np.array(NAMES, object)}, "plain arrays"),
        ({"delays_s": np.zeros(8)}, r"delays_s is float64 of shape \(8,\)"),
        ({"delays_s": np.full((8, 1), np.nan)}, "NaN"),
        ({"delays_s": np.full((8, 1), 30)}, "in seconds"),
        ({"gain": 1}, "Did you mean gains"),
        ({"gains": np.ones((8, 2, 1))}, "no frequencies_hz"),
        (GAINS | {"gains": np.ones((8, 3, 1))}, "gains is float64 of shape"),
        (GAINS | {"frequencies_hz": [2, 1]}, "does not ascend"),
    ],
)
def test_a_bad_file_is_refused(load, changes, cause):
    with pytest.raises(InputError, match=cause):
        load(GOOD | changes)


def test_without_pyuvdata_the_message_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuvdata", None)
    (tmp_path / "gains.calh5").write_bytes(b"\x89HDF\r\n\x1a\n")
    with pytest.raises(InputError, match=r"gains.calh5.*chirpline\[uvdata\]"):
        chirpline.load_deployment(scene(telescope={"calibration": str(tmp_path / "gains.calh5")}))
    with pytest.raises(InputError, match=r"chirpline\[uvdata\]"):
        correlate(write_scene(tmp_path, scene()), 0.01, tmp_path / "sky.uvh5")
