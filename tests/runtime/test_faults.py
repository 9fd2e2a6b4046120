"""Faults in runs on recordings."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import psutil
import pytest

from chirpline import InputError, RunError
from scenes import PULSE, scene, write_scene
from toy_runs import (
    COMMAND,
    PATIENCE_S,
    are_gone,
    command,
    pids,
    read,
    rows,
    run,
    searched,
    toy,
    troubled,
    undisturbed,
    wait_for_status,
    wait_until,
)

BOTH = {"search": {"methods": ["marks", "other"]}}
ALL_SEARCHED = {"received": 3000, "searched": 3000, "masked": 0, "dropped": 0}


def gaps(out):
    return [
        (i["method"], i["first_sample"], i["end_sample"], i["cause"]) for i in read(out, "run")["unsearched"]
    ]


@pytest.mark.parametrize(
    ("stage", "what"),
    [("source", "kill"), ("integrate", "raise"), ("search", "kill"), ("search", "stop"), ("search", "hang")],
)
def test_a_lost_worker_is_replaced_and_nothing_changes(tmp_path, stage, what):
    changes = BOTH | {"runtime": {"hang_s": 1.9} if what == "hang" else {}, "sinks": {"tally": {}}}
    result = run(troubled(tmp_path, stage, what, 2100, changes), out := tmp_path / "out")
    assert rows(out) == rows(out, "other") == undisturbed()
    assert result.complete and result.candidates == 26 and result.telemetry["restarts"] >= 1
    assert result.telemetry["methods"]["marks"]["samples"] == ALL_SEARCHED
    assert len((out / "tally/names.txt").read_text().split()) == 26
    assert "was restarted" in read(out, "run")["warnings"][0]


@pytest.mark.slow
def test_real_methods_give_the_same_candidates_though_their_workers_are_killed(tmp_path):
    methods = ["fourier-tree", "chirpolator"]
    pulses = [PULSE | {"time_s": time_s} for time_s in (0.15, 0.9, 1.7, 2.6)]
    hold = {"stage": "gate", "what": "hold", "sample": 2_500_000, "times": 100, "folder": str(tmp_path)}
    tables = scene(
        plugins=toy()["plugins"],
        source={"duration_s": 3.0, "pulses": pulses, "bandwidth_mhz": 1.0},
        conditioning={"gate": {"troubles": [hold]}},
        search={"methods": methods},
        sinks={"plots": False},
        runtime={"workers": 2, "block_samples": 100_000, "stall_s": 1000},
    )
    with command(tmp_path, tables) as process:
        out = tmp_path / "out"
        wait_for_status(out, lambda status: all(searched(status, method) for method in methods))
        for count, stage in enumerate(["fourier-tree.search", "channelise"]):
            wait_until((tmp_path / "held").exists)
            status = wait_for_status(out, lambda s, n=count: s["restarts"] == n and s["health"]["ok"])
            (tmp_path / "held").unlink()
            os.kill(pids(status, stage)[-1], signal.SIGKILL)
        wait_for_status(out, lambda status: status["restarts"] == 2)
        (tmp_path / "release").touch()
        process.communicate()
    assert process.returncode == 0 and run(tables, tmp_path / "calm").candidates == 8
    assert all(rows(out, method) == rows(tmp_path / "calm", method) for method in methods)


def test_a_lost_sink_gets_what_it_had_not_finished(tmp_path):
    result = run(troubled(tmp_path, "sink", "kill", 689), out := tmp_path / "out")
    assert result.complete and result.telemetry["restarts"] == 1
    assert len(set((out / "tally/names.txt").read_text().split())) == 13


@pytest.mark.parametrize(("stage", "what"), [("source", "raise"), ("integrate", "kill"), ("search", "raise")])
def test_a_block_that_keeps_crashing_is_set_aside(tmp_path, stage, what):
    result = run(troubled(tmp_path, stage, what, times=100, changes=BOTH), out := tmp_path / "out")
    assert not result.complete and "set aside" in result.reason and result.telemetry["restarts"] == 3
    hit = ["marks", "other"] if stage == "source" else ["marks"]
    assert sorted(gaps(out)) == [(method, 1500, 1600, "set aside") for method in hit]
    assert result.telemetry["methods"]["marks"]["samples"] == ALL_SEARCHED | {
        "searched": 2900,
        "dropped": 100,
    }
    assert [time_s for time_s, _ in rows(out)] == [time_s for time_s, _ in undisturbed()]


def test_resuming_does_not_hide_a_block_that_was_set_aside(tmp_path):
    tables = troubled(tmp_path, "source", "raise", times=3)
    run(tables, out := tmp_path / "out")
    result = run(tables, out, resume=True)
    assert not result.complete and "1.5 s was set aside" in result.reason
    assert gaps(out) == [("marks", 1500, 1600, "set aside")]


def test_one_failing_method_does_not_stop_the_other(tmp_path):
    changes = BOTH | {"runtime": {"max_restarts": 2}}
    with command(
        tmp_path, troubled(tmp_path, "search", "raise", 0, changes, times=100, every_block=True)
    ) as process:
        _, errors = process.communicate()
    assert process.returncode == 1 and "Traceback" not in errors
    assert "marks.search failed: ValueError: toy trouble" in errors.splitlines()[-1]
    assert rows(out := tmp_path / "out", "other") == undisturbed()
    assert gaps(out) == [("marks", 0, 3000, "failed")]
    assert not read(out, "run")["complete"]


def test_a_failing_sink_does_not_stop_the_table(tmp_path):
    tables = troubled(tmp_path, "sink", "raise", 0, times=100, every_block=True)
    result = run(tables, tmp_path / "out")
    assert not result.complete and "sink.tally failed" in result.reason
    assert rows(tmp_path / "out") == undisturbed()


def test_bad_input_found_by_a_worker_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="toy input is bad"):
        run(troubled(tmp_path, "source", "refuse"), tmp_path / "out")
    assert read(tmp_path / "out", "run")["reason"] == "toy input is bad"


def test_a_full_disk_ends_the_run_and_it_can_resume(tmp_path):
    tables = troubled(tmp_path, "sink", "fill", 1609)
    with pytest.raises(RunError, match=r"No space left on device.*--resume"):
        run(tables, out := tmp_path / "out")
    assert read(out, "telemetry")["state"] == "failed"
    assert run(tables, out, resume=True).candidates == 13
    assert rows(out) == undisturbed() and gaps(out) == []


def test_a_run_that_fills_a_real_disk_still_writes_its_accounts(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mounting = ["unshare", "-rm", "sh", "-c"]
    mount = "mount -t tmpfs -o size=1m none disk"
    if not shutil.which("unshare") or subprocess.run([*mounting, mount], cwd=tmp_path).returncode:
        pytest.skip("this system does not let a process mount a small disk of its own")
    tables = troubled(tmp_path, "sink", "flood", 1609)
    script = f'{mount}; "$@"; echo $?; cp -r disk/out out'
    line = [*mounting, script, "sh", *COMMAND, "run", write_scene(tmp_path, tables), "--out", disk / "out"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == "1" and "No space left on device" in done.stderr
    assert "No space left on device" in read(out := tmp_path / "out", "run")["reason"]
    assert read(out, "telemetry")["state"] == "failed"
    assert rows(out) == undisturbed()[: len(rows(out))]
    assert run(tables, out, resume=True).complete and rows(out) == undisturbed()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_nothing_behind_and_resumes(tmp_path, number):
    tables, out = troubled(tmp_path, "source", "hold", 2000, BOTH), tmp_path / "out"
    with command(tmp_path, tables) as process:
        wait_for_status(out, lambda status: searched(status) >= 800 and searched(status, "other") >= 800)
        family = psutil.Process(process.pid).children(recursive=True)
        sockets = {
            c.laddr for child in family for c in child.net_connections("unix") if "chirpline" in c.laddr
        }
        (os.kill if number == signal.SIGKILL else os.killpg)(process.pid, number)
        if number == signal.SIGTERM:
            wait_for_status(out, lambda status: status["state"] == "draining")
            (tmp_path / "release").touch()
        _, errors = process.communicate()
    wait_until(lambda: are_gone(family))
    assert sockets and not any(name.strip("@\0") in Path("/proc/net/unix").read_text() for name in sockets)
    assert not read(out, "run")["complete"] and 3 <= len(rows(out)) < 13
    if number != signal.SIGKILL:
        assert process.returncode == 1 and f"Interrupted by {number.name}" in errors
        assert [gap[2:] for gap in gaps(out)] == [(3000, "interrupted")] * 2

    tables["runtime"] = {"workers": 1, "block_samples": 70}
    result = run(tables, out, resume=True)
    assert rows(out) == rows(out, "other") == undisturbed()
    assert result.complete and result.candidates == 26 and gaps(out) == []
    assert result.telemetry["methods"]["marks"]["samples"] == ALL_SEARCHED
    assert result.telemetry["stages"]["source"]["blocks"] < 3000 / 70


def test_a_second_signal_ends_a_drain_that_is_stuck(tmp_path):
    with command(tmp_path, troubled(tmp_path, "search", "hold")) as process:
        wait_until((tmp_path / "held").exists)
        process.terminate()
        wait_for_status(tmp_path / "out", lambda status: status["state"] == "draining")
        time.sleep(0.5)  # or it would count as the same signal, passed on twice
        process.terminate()
        _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 1 and "Interrupted by SIGTERM" in errors


@pytest.mark.slow
def test_a_killed_launcher_is_replaced_and_the_folder_is_kept_from_other_runs(tmp_path):
    tables, out = troubled(tmp_path, "source", "hold", 2000), tmp_path / "out"
    with command(tmp_path, tables) as process:
        wait_until((tmp_path / "held").exists)
        with pytest.raises(InputError, match="Another run"):
            run(tables, out, overwrite=True)
        (launcher,) = (child for child in psutil.Process(process.pid).children() if child.children())
        launcher.kill()
        process.communicate()
    assert process.returncode == 0 and rows(out) == undisturbed()


def test_only_the_same_search_resumes(tmp_path):
    first = run(toy(), tmp_path)
    with pytest.raises(InputError, match="differs from this one in: search"):
        run(toy(search={"dm_max": 20.0}), tmp_path, resume=True)
    again = run(toy(), tmp_path, resume=True)
    assert (again.brightest, again.telemetry["methods"]) == (first.brightest, first.telemetry["methods"])
