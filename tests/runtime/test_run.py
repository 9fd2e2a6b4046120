"""Undisturbed runs."""

import subprocess
import sys

import psutil
import pytest

import chirpline
from chirpline import InputError
from scenes import scene, write_scene
from toy_runs import command, read, rows, run, toy, troubled, undisturbed, wait_until

LINK_BYTES_PER_S = 1000 * (256 * 4 + 1)  # 256 floats and their mask, each millisecond


@pytest.mark.parametrize(
    ("workers", "transport", "block_samples"),
    [(1, "ring", 100), (3, "ring", 70), (2, "ipc", 333), (2, "tcp", 100), (2, "ring", 10**6)],
)
def test_candidates_do_not_depend_on_how_work_is_spread(tmp_path, workers, transport, block_samples):
    runtime = {"workers": workers, "transport": transport, "block_samples": block_samples}
    children = set(psutil.Process().children(recursive=True))
    result = run(toy(search={"methods": ["marks", "other"]}, runtime=runtime), tmp_path)
    assert rows(tmp_path) == rows(tmp_path, "other") == undisturbed()
    assert (result.complete, result.candidates) == (True, 26)
    for name, method in read(tmp_path, "telemetry")["methods"].items():
        assert len(result.telemetry["stages"][f"{name}.search"]["workers"]) == workers
        assert method["link_bytes_per_s"] == pytest.approx(LINK_BYTES_PER_S, rel=1e-3)
        assert method["sent_bytes_per_s"] == pytest.approx(workers * LINK_BYTES_PER_S, rel=1e-3)
    assert result.brightest[0].snr == pytest.approx(max(snr for _, snr in undisturbed()))
    assert set(psutil.Process().children(recursive=True)) <= children


@pytest.mark.parametrize("methods", [["fourier-tree"], ["chirpolator", "fourier-tree"]])
def test_real_methods_match_a_run_in_one_process(tmp_path, methods):
    runtime = {"workers": 2, "block_samples": 100_000}
    tables = scene(search={"methods": methods}, sinks={"plots": False}, runtime=runtime)
    expected = chirpline.find_pulses(chirpline.load_deployment(tables))
    result = run(tables, tmp_path)
    found = sorted(result.brightest, key=lambda candidate: (candidate.time_s, candidate.method))
    assert {candidate.method for candidate in found} == set(methods)
    assert [c.snr for c in found] == pytest.approx([c.snr for c in expected], rel=1e-3)
    assert [c.time_s for c in found] == pytest.approx([c.time_s for c in expected], abs=1e-5)
    for method in result.telemetry["methods"].values():
        assert (method["samples"]["received"], method["samples"]["dropped"]) == (800_000, 0)


def test_telemetry_counts_the_link_once_and_every_sample(tmp_path):
    result = run(toy(source={"samples": 2950, "masked": [1020, 1150]}), tmp_path)
    telemetry, record = read(tmp_path, "telemetry"), read(tmp_path, "run")
    method = telemetry["methods"]["marks"]
    assert method["pre_ops_per_s"] == pytest.approx(2000)
    assert method["link_bytes_per_s"] == pytest.approx(LINK_BYTES_PER_S)
    assert method["post_ops_per_s"] == pytest.approx(3000)
    assert method["samples"] == {"received": 2950, "searched": 2820, "masked": 130, "dropped": 0}
    assert [(i["first_sample"], i["end_sample"], i["cause"]) for i in record["unsearched"]] == [
        (1020, 1150, "masked")
    ]
    assert (telemetry["restarts"], telemetry["state"], record["complete"]) == (0, "complete", True)
    assert record["deployment"]["search"]["threshold_snr"] == 8
    assert telemetry["stages"].keys() == result.telemetry["stages"].keys()


def test_a_run_needs_no_sink(tmp_path):
    assert run(toy(sinks={"csv": False}), tmp_path).candidates == len(undisturbed())


def test_a_slow_sink_does_not_hold_up_the_table(tmp_path):
    with command(tmp_path, troubled(tmp_path, "sink", "hold", sample=229)) as process:
        wait_until(lambda: rows(tmp_path / "out") == undisturbed())
        (tmp_path / "release").touch()
        output, _ = process.communicate()
    assert process.returncode == 0 and "13 candidates" in output
    assert len((tmp_path / "out/tally/names.txt").read_text().split()) == 13


def test_overwriting_must_be_asked_for_and_spares_other_files(tmp_path):
    run(toy(sinks={"tally": {}}), tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        run(toy(), tmp_path)
    (tmp_path / "tally/notes.txt").write_text("mine")
    run(toy(source={"samples": 500}), tmp_path, overwrite=True)
    assert rows(tmp_path) == undisturbed(500)
    assert [path.name for path in (tmp_path / "tally").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("runtime", "message"),
    [({"pin": {"sorce": "x"}}, "Did you mean source"), ({"keys": "absent"}, "chirpline keys")],
)
def test_bad_input_writes_nothing(tmp_path, runtime, message):
    with pytest.raises(InputError, match=message):
        run(toy(runtime=runtime), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import chirpline\nprint('once')\n"
        f"deployment = chirpline.load_deployment({str(write_scene(tmp_path, toy()))!r})\n"
        "print(chirpline.run(deployment, 'out').candidates)\n"
    )
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["once", "13"], "")
