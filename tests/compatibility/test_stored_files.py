"""What 0.1.0 wrote still opens, and what is written now still has what its readers look for."""

import json
import shutil
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import chirpline
from chirpline import InputError
from chirpline.monitor.server import Monitor
from command_line import candidates
from command_line import chirpline as command

STORED = Path(__file__).with_name("0.1.0")
SCENE = STORED / "scene.toml"


def key_paths(value, path=""):
    """A stage's counters are left out: each appears only once its event has happened."""
    if isinstance(value, dict) and not path.endswith("/counters"):
        return {path}.union(*(key_paths(each, f"{path}/{key}") for key, each in value.items()))
    return {path}.union(*(key_paths(each, path) for each in value)) if isinstance(value, list) else {path}


def lost_keys(stored, text):
    return sorted(key_paths(json.loads((STORED / stored).read_text())) - key_paths(json.loads(text)))


def test_a_finished_run_is_shown_and_not_searched_again(tmp_path):
    out = shutil.copytree(STORED / "finished", tmp_path / "out")
    assert "fourier-tree.search" in command("top", out, "--once", cwd=tmp_path).stdout
    assert "2 candidates" in command("run", SCENE, "--out", out, "--resume", cwd=tmp_path).stdout
    assert (out / "candidates.csv").read_text() == (STORED / "finished/candidates.csv").read_text()


def test_an_interrupted_run_resumes_and_its_files_keep_their_keys(tmp_path):
    out = shutil.copytree(STORED / "interrupted", tmp_path / "out")
    deployment = chirpline.load_deployment(SCENE)
    with pytest.raises(InputError, match="differs from this one in: search"):
        chirpline.run(deployment.changed({"search": {"max_fits_per_s": 7.0}}), out, resume=True)
    result = chirpline.run(deployment, out, resume=True)
    assert (result.complete, result.candidates) == (True, 2)
    assert result.telemetry["methods"]["fourier-tree"]["samples"]["received"] == 1_000_000

    (first, second), (first_then, second_then) = candidates(out), candidates(STORED / "finished")
    assert first == first_then | dict.fromkeys(first.keys() - first_then.keys(), "")
    assert list(second)[: len(second_then)] == list(second_then) and second["low_mhz"]
    for column, tolerance in (("time_s", 1e-3), ("snr", 4), ("refined_snr", 4), ("dec_deg", 0.02)):
        assert float(second[column]) == pytest.approx(float(second_then[column]), abs=tolerance)
    for name in ("fourier-tree.cand", "fourier-tree.singlepulse"):
        now, then = ((folder / name).read_text().splitlines() for folder in (out, STORED / "finished"))
        assert now[:-1] == then[:-1] and len(now[-1].split()) == len(then[-1].split())
    for name in ("run.json", "telemetry.json"):
        assert lost_keys(f"finished/{name}", (out / name).read_text()) == []


def test_a_plan_keeps_its_keys(tmp_path):
    assert lost_keys("plan.json", command("plan", SCENE, "--json", cwd=tmp_path).stdout) == []


def test_deployments_and_a_calibration_open(tmp_path):
    stored = shutil.copytree(STORED, tmp_path / "stored")
    pulse = "source.pulses=[{time_s=0.15, dm=50.0, width_s=0.002, snr=40.0}]"
    command("simulate", SCENE, "--out", "new", "--set", pulse, "--set", "source.duration_s=0.4", cwd=tmp_path)
    for recording in tmp_path.glob("new/*.dada"):
        recording.rename(stored / "simulated" / recording.name)

    def best_snr(name, *settings):
        found = chirpline.find_pulses(chirpline.load_deployment(stored / "simulated" / name, settings))
        return max((each.snr for each in found if abs(each.time_s - 0.15) < 0.002), default=0)

    assert best_snr("deployment.toml") > 30
    assert best_snr("drafted.toml", "telescope.calibration=../gains.npz") > 30 > best_snr("drafted.toml")
    assert chirpline.load_deployment(stored / "example.toml").open_source().describe().duration_s == 0.5
    assert chirpline.load_deployment(SCENE).runtime.voltage_buffer_s == 5


def test_routes_and_metrics(tmp_path):
    status = json.loads((STORED / "finished/status.json").read_text())
    (tmp_path / "status.json").write_text(json.dumps(status | {"live": True, "updated_unix_s": 4e9}))
    (tmp_path / "plots").mkdir()
    (tmp_path / "plots/a.png").write_text("picture")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with closing(Monitor("127.0.0.1:0", tmp_path)) as monitor:

        def get(route):
            with direct.open(monitor.url + route, timeout=60) as reply:
                return reply.read().decode()

        assert "<html" in get("") and get("healthz") and get("plots/a.png") == "picture"
        assert json.loads(get("view?after=-1"))["version"] == json.loads(get("view"))["version"] == 1
        families = list(text_string_to_metric_families(get("metrics")))
    now = {" ".join([s.name, family.type, *sorted(s.labels)]) for family in families for s in family.samples}
    assert set((STORED / "metrics.txt").read_text().splitlines()) - now == set()
