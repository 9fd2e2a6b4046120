"""Plugins that come as packages, through the real command line."""

import json
import os
import subprocess
import sys

import pytest

from command_line import candidates, chirpline
from pages import ROOT, blocks_of
from scenes import PULSE, scene, write_scene

EXAMPLE = ROOT / "plugins/examples/power_beam"
BROKEN = {
    "needs-gpu": ("import no_such_driver", "No module named 'no_such_driver'"),
    "exits": ("raise SystemExit('no licence')", "no licence"),
    "no-hook": ("def chirpline_plugins(): return []", "marked @chirpline.hookimpl"),
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The variables under which the example is installed, beside a broken package."""
    target = tmp_path_factory.mktemp("site")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", target, EXAMPLE], check=True
    )
    (record := target / "faulty-2.1.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 2.1\n")
    entries = [f"{name} = faulty_{index}" for index, name in enumerate(BROKEN)]
    (record / "entry_points.txt").write_text("\n".join(["[chirpline]", *entries]))
    for index, (code, _) in enumerate(BROKEN.values()):
        (target / f"faulty_{index}.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(target), os.environ.get("PYTHONPATH")]))}


def test_the_tutorial_shows_the_example():
    (shown,) = (block for block in blocks_of(ROOT / "docs/plugins.md") if block.file == "power_beam.py")
    assert shown.code == (EXAMPLE / "power_beam.py").read_text()


def test_the_example_finds_a_pulse_in_compare(site, tmp_path):
    path = write_scene(tmp_path, scene())
    methods = ["--method", "power-beam", "--method", "fourier-tree"]
    report = json.loads(
        chirpline("compare", path, *methods, "--json", "--out", "out", cwd=tmp_path, **site).stdout
    )
    beam = report["methods"]["power-beam"]
    (found,), (imaged,) = beam["candidates"], report["methods"]["fourier-tree"]["candidates"]
    assert found["time_s"] == pytest.approx(PULSE["time_s"], abs=0.001)
    assert found["dm"] == pytest.approx(PULSE["dm"], abs=3)
    assert found["snr"] / imaged["snr"] == pytest.approx(8**-0.5, rel=0.2)  # of eight antennas
    stages = json.loads((tmp_path / "out/telemetry.json").read_text())["stages"]
    measuring = stages["power-beam.search"]["counters"]["measuring_operations"]  # which no plan can foresee
    beam["measured"]["post_ops_per_s"] -= measuring / report["sky_s"]
    assert beam["measured"] == pytest.approx(beam["predicted"], rel=0.1)


@pytest.mark.slow
def test_a_search_from_scratch_builds_on_the_example_and_conforms(site, tmp_path):
    tables = scene(
        plugins=[str(ROOT / "plugins/examples/one_dm.py")], methods={"one-dm": {"dm": PULSE["dm"]}}
    )
    chirpline(
        "run", write_scene(tmp_path, tables), "--method", "one-dm", "--out", "out", cwd=tmp_path, **site
    )
    (found,) = candidates(tmp_path / "out")
    assert float(found["time_s"]) == pytest.approx(PULSE["time_s"], abs=0.002)
    changes = {key: tables[key] for key in ("plugins", "methods")} | {"search": {"methods": ["one-dm"]}}
    code = f"from chirpline.testing import *; check_deployment(example_deployment({changes}), 'one-dm')"
    subprocess.run([sys.executable, "-c", code], env=os.environ | site, check=True)


def test_the_list_gives_options_origins_and_causes(site, tmp_path):
    report = json.loads(chirpline("plugins", "--json", cwd=tmp_path, **site).stdout)
    (beam,) = (plugin for plugin in report["plugins"] if plugin["name"] == "power-beam")
    assert (beam["kind"], beam["origin"]) == ("method", "chirpline-power-beam 1.0.0")
    assert [(key["name"], key["help"][:12]) for key in beam["options"]] == [("dump_s", "Longest time")]
    assert {failure["name"] for failure in report["failures"]} == set(BROKEN)
    text = " ".join(chirpline("plugins", cwd=tmp_path, **site).stdout.split())
    for name, (_, cause) in BROKEN.items():
        assert cause in text.partition(f"failed to load {name} (faulty 2.1):")[2].partition("failed to")[0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--method", "needs-gpu"], "No module named 'no_such_driver'"),
        (["--method", "power-bean"], "power-beam"),
        (["--method", "power-beam", "--set", "methods.power-beam.dump_s=2"], "methods.power-beam.dump_s = 2"),
        (["--method", "power-beam", "--set", f"plugins=['{EXAMPLE}/power_beam.py']"], "Rename or remove one"),
    ],
)
def test_a_plugin_that_cannot_be_used_is_bad_input(site, tmp_path, words, cause):
    path = write_scene(tmp_path, scene())
    assert cause in chirpline("run", path, *words, cwd=tmp_path, status=2, **site).stderr
