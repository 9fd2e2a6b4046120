"""Live runs that are steered from outside."""

import csv
import json
import os
import signal
import socket
import stat
import subprocess
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import chirpline
from chirpline import Calibration, InputError, control, dispersion, sky
from chirpline.arrays import write_calibration
from scenes import PULSE, scene, truth, write_scene
from toy_runs import COMMAND, command, pids, read, toy, wait_for_status, wait_until

SKY = {"duration_s": 20.0, "bandwidth_mhz": 0.25, "channels": 2}
SOURCE = {"kind": "gated", "sky": "sky/deployment.toml", "gate": "gate"}


@contextmanager
def steered(folder, source, **tables):
    """A run, its simulated sky, and a function that plays that up to a time."""
    simulated = chirpline.load_deployment(write_scene(folder / "sky", scene(source=SKY | source)))
    (folder / "gate").write_text("0")

    def play(until_s):
        (folder / "gate").write_text(str(until_s))
        return wait_for_status(folder / "out", lambda status: status["sky_s"] >= until_s)

    tables = {"runtime": {"workers": 1, "buffer_s": 60.0}, "sinks": {"plots": False}} | tables
    plugins = [str(Path(__file__).with_name("gated.py"))]
    with command(folder, scene(plugins=plugins, source=SOURCE, **tables)) as process:
        wait_for_status(folder / "out", lambda status: status["stages"]["source"]["cpu_s"])
        yield process, simulated, play


def stop(process, out):
    control(out, "stop")
    _, errors = process.communicate()
    assert process.returncode == 0, errors
    with (out / "candidates.csv").open() as file:
        return list(csv.DictReader(file))


def apart_deg(row, pulse, prefix=""):
    found = float(row[f"{prefix}az_deg"]), float(row[f"{prefix}el_deg"])
    return sky.separation_deg(found, (pulse.az_deg, pulse.el_deg))


def test_refusals_then_a_repointing_and_a_dump_in_a_folder_with_a_long_path(tmp_path):
    folder = tmp_path / ("long" * 30)
    pulses = [PULSE | {"time_s": 0.3}, PULSE | {"time_s": 1.2, "offset_deg": 5.0}]
    with steered(folder, {"pulses": pulses}) as (process, simulated, play):
        out, (first, second) = folder / "out", truth(simulated)
        for name, arguments, cause in [
            ("slew", {}, "not a command"),
            ("point", {"ra_deg": 3}, "either ra_deg and dec_deg"),
            ("point", {"ra_deg": 0, "dec_deg": -85}, "below the horizon"),
            ("flag", {"antennas": ["nobody"]}, "no antenna 'nobody'"),
            ("flag", {"antennas": simulated.array.names}, "Every antenna"),
            ("flag", {"mhz": [(100, 200)]}, "outside the band"),
            ("flag", {"mhz": [(100, 400)]}, "whole band"),
            ("calibration", {"file": folder / "gate"}, "not a whole .npz"),
            ("dump", {"duration_s": 1}, "no voltages"),
            ("dump", {"duration_s": 1000}, "keeps only"),
        ]:
            with pytest.raises(InputError, match=cause):
                control(out, name, **arguments)
        assert stat.S_IMODE((out / "control.sock").stat().st_mode) == 0o600
        with chdir(out), socket.socket(socket.AF_UNIX) as idle, socket.socket(socket.AF_UNIX) as garbled:
            idle.connect("control.sock")
            garbled.connect("control.sock")
            garbled.send(b"\xc1")
            play(0.5)
            pointed = control(out, "point", ra_deg=second.ra_deg, dec_deg=second.dec_deg + 0.3)
        play(1.5)
        dumped = control(out, "dump", duration_s=0.25)
        rows = stop(process, out)
    assert len(rows) == 2 and max(map(apart_deg, rows, (first, second))) < 0.05
    record = read(out, "run")
    assert [entry["command"] for entry in record["commands"]] == ["point", "dump", "stop"]
    assert record["commands"][0] == pointed and 0.5 < pointed["time_s"] < 1
    (gap,) = (gap for gap in record["unsearched"] if gap["cause"] == "steered")
    sweep_s = dispersion.sweep_s(80, simulated.open_source().describe())
    assert (
        gap["start_s"] < pointed["time_s"] - sweep_s < pointed["time_s"] < gap["end_s"] < gap["start_s"] + 0.1
    )
    written = chirpline.load_deployment(out / dumped["folder"] / "deployment.toml").open_source()
    samples, original = written.describe().samples, simulated.open_source()
    original.describe()
    assert samples == 31_250 and dumped["end_s"] >= 1.5
    assert np.array_equal(written.read(0, samples).data, original.read(dumped["first_sample"], samples).data)
    with pytest.raises(InputError, match="No live run"):
        control(out, "stop")


@pytest.mark.slow
@pytest.mark.parametrize(("method", "shards"), [("fourier-tree", 2), ("chirpolator-subband", 1)])
def test_changes_outlast_their_workers_and_give_no_false_candidate(tmp_path, method, shards):
    """A steady source jumps at every change."""
    pulses = [PULSE | {"time_s": time_s, "dm": 500.0, "snr": 60.0} for time_s in (0.5, 2, 4, 6, 12)]
    tables = {
        "search": {"methods": [method], "dm_min": 200.0, "dm_max": 800.0},
        "refine": {"max_per_s": 10.0},
        "runtime": {"workers": 1, "buffer_s": 60.0, "band_shards": shards},
    }
    source = {"pulses": pulses, "steady": [{"offset_deg": 0.5, "bearing_deg": 200.0, "power": 0.03}]}
    with steered(tmp_path, source, **tables) as (process, simulated, play):
        out, array, pulse = tmp_path / "out", simulated.array, truth(simulated)[0]
        # Delays that make a pulse seem to come from the field's centre.
        away = sky.unit_vector(pulse.az_deg, pulse.el_deg) - sky.unit_vector(40, 65)
        delays_s = -(array.positions_m @ away)[:, None] / sky.LIGHT_M_PER_S
        write_calibration(tmp_path / "cal.npz", replace(array, calibration=Calibration(delays_s)))
        play(1)
        control(out, "flag", antennas=array.names[:4])
        play(3)
        control(out, "unflag", antennas=array.names[:4])
        control(out, "flag", mhz=[(329, 330)])
        play(5)
        control(out, "calibration", file=tmp_path / "cal.npz")
        (tmp_path / "cal.npz").unlink()
        control(out, "unflag", mhz=[(329, 331)])
        status = play(10)
        wait_for_status(out, lambda later: len(later["candidates"]) >= 4)
        for count, stage in enumerate(("source", f"{method}.integrate", f"{method}.search", "refine"), 1):
            os.kill(pids(status, stage)[0], signal.SIGKILL)
            wait_for_status(
                out, lambda later, count=count: later["restarts"] == count and later["health"]["ok"]
            )
        play(13)
        rows = stop(process, out)
    assert [float(row["time_s"]) for row in rows] == pytest.approx([0.5, 2, 4, 6, 12], abs=0.01)
    shares = [float(row["snr"]) / float(rows[0]["snr"]) for row in rows]
    assert shares == pytest.approx([1, (12 / 56) ** 0.5, 0.5**0.5, 1, 1], abs=0.2)
    centre = replace(pulse, az_deg=40, el_deg=65)
    for prefix in ("", "refined_"):
        assert (
            max(apart_deg(row, centre if float(row["time_s"]) > 5 else pulse, prefix) for row in rows) < 0.1
        )
    assert len((out / "commands.jsonl").read_text().splitlines()) == 6


@pytest.mark.slow
def test_the_command_line_and_a_source_that_can_only_be_stopped(tmp_path):
    def said(*words):
        done = subprocess.run([*COMMAND, "control", out, *words], capture_output=True, text=True)
        return done.returncode, done.stderr

    with command(tmp_path, toy(source={"kind": "live-ramp"})) as process:
        wait_until(((out := tmp_path / "out") / "control.sock").exists)
        status, message = said("flag", "A1", "--mhz", "1000:1001")
        assert status == 2 and "only `stop`" in message
        assert said("flag", "--mhz", "1000") == (
            2,
            "error: --mhz 1000: give LOW:HIGH, as in --mhz 1200:1210.\n",
        )
        assert said("stop") == (0, "") and process.wait() == 0
    assert json.loads((out / "commands.jsonl").read_text())["command"] == "stop"
