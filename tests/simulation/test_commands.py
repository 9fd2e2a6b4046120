import json
import subprocess
import sys

import numpy as np
import pytest

import chirpline
from beams import record
from chirpline_plugins.commands.completeness import completeness
from chirpline_plugins.commands.demo import METHODS, demo
from chirpline_plugins.commands.simulate import Protocol, simulate
from scenes import PULSE, scene, write_scene


def test_simulate_writes_what_the_source_gives(tmp_path):
    source = {"duration_s": 0.05, "channels": 4, "polarisations": 2, "pulses": [PULSE | {"time_s": 0.01}]}
    tables = scene(source=source | {"start_utc": "2025-03-01T00:00:00.123456789"})
    simulate(write_scene(tmp_path, tables), tmp_path / "out")
    simulated, block, (pulse,) = record(tables)
    written = chirpline.load_deployment(tmp_path / "out" / "deployment.toml").open_source()
    stream = written.describe()
    assert (stream.start_ns, stream.band) == (1_740_787_200_123_456_789, simulated.band)
    assert np.array_equal(stream.array.positions_m, simulated.array.positions_m)
    assert np.array_equal(written.read(0, stream.samples).data, block.data)
    written.close()
    truth = json.loads((tmp_path / "out" / "truth.json").read_text())
    assert (truth["version"], truth["pulses"][0]["ra_deg"]) == (1, pulse.ra_deg)

    with pytest.raises(chirpline.InputError, match="--overwrite"):
        simulate(tmp_path / "deployment.toml", tmp_path / "out")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": 0.1}, "need --send"),
        ({"settings": ["source.duration_s=1e8"]}, "GB free"),
        ({"settings": ["pointing.dec_deg=-80"]}, "below the horizon"),
        ({"send": Protocol.ZMQ, "to": "somewhere", "prepare": True}, "--to somewhere"),
        ({"send": Protocol.ZMQ, "speed": 0}, "--speed"),
        ({"send": Protocol.VDIF_UDP, "settings": ["source.bandwidth_mhz=1.000003"]}, "No VDIF frame fits"),
    ],
)
def test_simulate_refuses_bad_input_and_writes_nothing(tmp_path, options, message):
    with pytest.raises(chirpline.InputError, match=message):
        simulate(out=tmp_path, **options)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_completeness_rises_with_snr_over_several_passes(tmp_path, capsys):
    tables = scene(source={"pulses": [], "duration_s": 0.5}, search={"dm_min": 50.0, "max_width_s": 0.002})
    path = write_scene(tmp_path, tables)
    completeness(path, count=16, out=tmp_path, settings=["conditioning.inject.snr=[2, 40]"])
    report = json.loads((tmp_path / "completeness.json").read_text())
    assert report["passes"] == 4 and len({pulse["dm"] for pulse in report["pulses"]}) == 16
    faint = [pulse["found"]["fourier-tree"] for pulse in report["pulses"] if pulse["snr"] < 5]
    bright = [(pulse, pulse["found"]["fourier-tree"]) for pulse in report["pulses"] if pulse["snr"] > 15]
    assert len(faint) > 1 and not any(faint) and len(bright) > 1
    for pulse, found in bright:
        assert found["time_s"] == pytest.approx(pulse["time_s"], abs=0.002)
        assert 0.65 < found["snr"] / pulse["snr"] < 1.1
    totals = report["methods"]["fourier-tree"]
    for bins in totals["bins"].values():
        assert [sum(part[key] for part in bins) for key in ("injected", "found")] == [16, totals["found"]]
    assert [totals["bins"]["snr"][end]["completeness"] for end in (0, -1)] == [0, 1]
    assert f"{totals['found']} of 16" in capsys.readouterr().out
    assert (tmp_path / "completeness.png").read_bytes().startswith(b"\x89PNG")

    with pytest.raises(chirpline.InputError, match="--overwrite"):
        completeness(path, out=tmp_path)
    with pytest.raises(chirpline.InputError, match="Give a longer one"):
        completeness(path, settings=["source.duration_s=0.03"])


@pytest.mark.slow
def test_completeness_takes_no_credit_for_a_real_pulse_on_the_same_track(tmp_path):
    def injected(*real):
        tables = scene(source={"pulses": real, "duration_s": 0.3}, search={"dm_min": 50.0})
        ranges = "snr=[35, 35]", "offset_deg=[0, 0]", "width_s=[0.002, 0.002]"
        settings = [f"conditioning.inject.{each}" for each in ranges]
        completeness(write_scene(tmp_path, tables), count=1, out=tmp_path, settings=settings, overwrite=True)
        return json.loads((tmp_path / "completeness.json").read_text())["pulses"][0]

    alone = injected()
    assert alone["found"]["fourier-tree"]["snr"] == pytest.approx(30, abs=7)
    crossed = injected(PULSE | {"time_s": alone["time_s"], "dm": alone["dm"], "offset_deg": 0.6})
    assert (crossed["found"]["fourier-tree"] or {"snr": 0})["snr"] < 60


@pytest.mark.slow
def test_completeness_of_shaped_pulses_beside_a_transmitter(tmp_path, capsys):
    radio = {"azimuth_deg": 9, "elevation_deg": 0, "centre_mhz": 329.2, "bandwidth_mhz": 0.02, "power": 5}
    source = {"pulses": [], "duration_s": 0.6, "transmitters": [radio | {"on_s": 0.05, "off_s": 0.1}]}
    ranges = "snr=[80, 100]", "width_s=[0.001, 0.003]", "scattering_s=[0.001, 0.004]", "fwhm_mhz=[0.4, 1]"
    settings = [f"conditioning.inject.{each}" for each in ranges]
    completeness(write_scene(tmp_path, scene(source=source)), count=4, out=tmp_path, settings=settings)
    report = json.loads((tmp_path / "completeness.json").read_text())
    for pulse in report["pulses"]:
        assert 0.001 <= pulse["scattering_s"] <= 0.004 and 0.4 <= pulse["fwhm_mhz"] <= 1
        assert 329 <= pulse["centre_mhz"] <= 331 and pulse["found"]["fourier-tree"]["snr"] > 25
    for key in ("scattering_s", "fwhm_mhz"):
        assert sum(part["found"] for part in report["methods"]["fourier-tree"]["bins"][key]) == 4
    assert "FWHM (MHz)" in capsys.readouterr().out


def test_the_demo_leaves_other_results_alone(tmp_path):
    (tmp_path / "results").mkdir()
    with pytest.raises(chirpline.InputError, match="no demo's"):
        demo(tmp_path)


def test_the_demo_shows_what_it_finds_and_fails_on_a_miss(tmp_path):
    source = {
        "duration_s": 0.3,
        "bandwidth_mhz": 2.0,
        "pulses": [PULSE, PULSE | {"time_s": 0.05, "snr": 1.0}],
    }
    code = (
        "from chirpline_plugins.commands.simulation.example import EXAMPLE;"
        "from chirpline.cli.main import main;"
        f"EXAMPLE['source'] |= {source}; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "demo", "--out", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 1 and "4 of the detections are missing" in done.stderr
    for method in METHODS:
        missed, found, figures = (
            line.split()[1:] for line in done.stdout.splitlines() if line.split()[:1] == [method]
        )
        assert missed == ["missed"] and float(found[1]) == pytest.approx(0.15, abs=0.01)
        assert min(map(float, figures)) > 0
