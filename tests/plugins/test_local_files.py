"""Plugins that a deployment names as Python files."""

import json
import shutil

import numpy as np
import pytest

import command_line
from chirpline import InputError, find_pulses, load_deployment
from chirpline.testing import check_deployment, example_deployment
from pages import ROOT
from scenes import PULSE, scene, write_scene

EXAMPLES = ROOT / "plugins/examples"
HOOK = "import chirpline\n{}\n@chirpline.hookimpl\ndef chirpline_plugins():\n    return [Mine]\n"


def test_every_kind_of_plugin_works_from_a_file_across_processes(tmp_path):
    simulator = load_deployment(scene()).open_source()
    stream = simulator.describe()
    (folder := tmp_path / "night").mkdir()
    np.save(folder / "voltages.npy", simulator.read(0, stream.samples).data[:, :, 0, 0])
    files = ("power_beam/power_beam.py", "npy_source.py", "site_stages.py")
    source = {
        "file": "voltages.npy",
        "start_utc": "2025-03-01T00:00:00Z",
        "bottom_mhz": 329,
        "bandwidth_mhz": 2,
    }
    for file in files:
        shutil.copy(EXAMPLES / file, folder)
    tables = scene(
        plugins=[file.rpartition("/")[2] for file in files],
        source={"kind": "npy", **source},
        conditioning={"notch": {"mhz": [329.2, 329.4]}},
        sinks={"notes": {}},
    )
    path = write_scene(folder, tables).relative_to(tmp_path)
    command_line.chirpline(
        "run", path, "--method", "power-beam", "--workers", 2, "--out", "out", cwd=tmp_path
    )

    (found,) = command_line.candidates(tmp_path / "out")
    assert float(found["time_s"]) == pytest.approx(PULSE["time_s"], abs=0.002)
    assert (tmp_path / "out" / f"{found['name']}.txt").read_text().startswith(f"DM {float(found['dm']):.1f}")
    telemetry = json.loads((tmp_path / "out/telemetry.json").read_text())
    stage = telemetry["stages"]["power-beam.integrate"]
    assert len({worker["pid"] for worker in stage["workers"]} - {telemetry["pid"]}) == 2
    assert stage["operations"] >= 8 * stream.samples  # the last block is padded


@pytest.mark.slow
def test_the_power_beam_finds_nothing_in_wide_band_noise():
    tables = scene(
        plugins=[str(EXAMPLES / "power_beam/power_beam.py")],
        search={"methods": ["power-beam"], "max_width_s": 0.032},
        source={"pulses": [], "centre_mhz": 800, "bandwidth_mhz": 32, "duration_s": 0.8},
    )
    assert find_pulses(load_deployment(tables)) == []


def test_the_examples_conform(tmp_path):
    np.save(tmp_path / "noise.npy", np.random.default_rng(1).integers(-20, 21, (4, 500_000, 2), np.int8))
    source = {"start_utc": "2025-03-01T00:00:00Z", "bottom_mhz": 200, "bandwidth_mhz": 0.5}
    source |= {"kind": "npy", "file": str(tmp_path / "noise.npy")}
    recorded = example_deployment({"plugins": [str(EXAMPLES / "npy_source.py")], "source": source})
    assert check_deployment(recorded, "source") == ["source"]
    simulated = example_deployment(
        {
            "plugins": [str(EXAMPLES / "site_stages.py"), str(EXAMPLES / "power_beam/power_beam.py")],
            "search": {"methods": ["power-beam"]},
            "conditioning": {"notch": {"mhz": [200.05, 200.1]}},
            "sinks": {"notes": {}},
        }
    )
    assert len(check_deployment(simulated, "notch", "power-beam", "sink.notes")) == 4


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (None, "does not exist"),
        ("x = 1\ny = (", r"SyntaxError.*line 2"),
        ("x = 1\n1 / 0", r"ZeroDivisionError.*\(line 2\)"),
        ("x = 1", "needs a function chirpline_plugins"),
        (HOOK.format("class Mine: ..."), "not a subclass of Source"),
        (HOOK.format("class Mine(chirpline.Sink): name = '../up'"), "Mine.name must be"),
        (HOOK.format("class Mine(chirpline.Method): name = 'mine'"), "Mine.integrate must be"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, code, cause):
    if code:
        (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InputError, match=rf"mine\.py failed to load: .*{cause}"):
        load_deployment(write_scene(tmp_path, scene(plugins=["mine.py"])))


def test_the_list_has_a_deployments_sound_and_faulty_files(tmp_path):
    (tmp_path / "mine.py").write_text("import no_such_driver")
    path = write_scene(tmp_path, {"plugins": ["mine.py", str(EXAMPLES / "site_stages.py")]})
    report = json.loads(command_line.chirpline("plugins", path, "--json", cwd=tmp_path).stdout)
    local = {plugin["name"] for plugin in report["plugins"] if plugin["origin"].endswith("site_stages.py")}
    (failure,) = report["failures"]
    assert local == {"notch", "notes"} and "no_such_driver' (line 1)" in failure["reason"]


def test_an_edited_file_is_read_again(tmp_path):
    for name in ("one", "two"):
        (tmp_path / "mine.py").write_text(HOOK.format(f"class Mine(chirpline.Sink): name = {name!r}"))
        assert (
            name
            in load_deployment(write_scene(tmp_path, scene(plugins=["mine.py"], sinks={name: {}}))).sinks()
        )
