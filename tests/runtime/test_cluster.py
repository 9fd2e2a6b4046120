"""Runs and batches on a real Dask scheduler with two workers, all on loopback."""

import csv
import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from chirpline import InputError, RunError
from chirpline.cli.batch import batch
from chirpline.runtime.transport.keys import new_keys, write_keys
from scenes import scene, write_scene
from toy_runs import (
    TOYS,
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

pytestmark = pytest.mark.slow
QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    def __init__(self, folder, protocol="tcp"):
        pytest.importorskip("distributed")
        self.folder, self.processes = folder, []
        self.start("scheduler", "--port", "0", "--protocol", protocol, "--scheduler-file", "scheduler.json")
        text = wait_until(lambda: (text := (folder / "scheduler.json").read_text()).endswith("}") and text)
        self.address = json.loads(text)["address"]
        self.capture, self.spare = self.start_worker("--resources", "capture=1"), self.start_worker()

    def start(self, *arguments):
        line = [sys.executable, "-m", "dask", *arguments, *QUIET]
        self.processes.append(psutil.Popen(line, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def start_worker(self, *more):
        return self.start("worker", self.address, "--no-nanny", "--nthreads=1", "--local-directory=.", *more)

    def ready(self):
        """The `[runtime]` table, once both workers are there."""
        from distributed import Client

        if not self.spare.is_running():
            self.spare = self.start_worker()
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        return {"dask": self.address, "pin": {"source": "capture"}}

    def guests(self):
        return [child for worker in (self.capture, self.spare) for child in worker.children(recursive=True)]

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                process.kill()
                process.wait()


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with closing(Dask(tmp_path_factory.mktemp("dask"))) as cluster:
        yield cluster


def test_flags_reach_the_accounts_and_the_picture_from_other_hosts(tmp_path, dask):
    here, spread = (
        run(toy(search={"methods": ["flagged"]}, runtime=runtime), tmp_path / name)
        for name, runtime in (("here", {}), ("spread", dask.ready()))
    )
    samples = spread.telemetry["methods"]["flagged"]["samples"]
    assert samples["masked"] and samples == here.telemetry["methods"]["flagged"]["samples"]
    assert (spread.out_dir / "flags.png").read_bytes() == (here.out_dir / "flags.png").read_bytes()


def test_a_cluster_gives_the_same_candidates(tmp_path, dask):
    write_keys(tmp_path / "run.keys", new_keys())
    runtime = dask.ready() | {"keys": str(tmp_path / "run.keys")}
    result = run(toy(search={"methods": ["marks", "other"]}, runtime=runtime), out := tmp_path / "out")
    assert result.complete and rows(out) == rows(out, "other") == undisturbed()
    assert "tcp" in {link["transport"] for link in result.telemetry["links"]}
    assert result.telemetry["methods"]["marks"]["post_ops_per_s"] == pytest.approx(3000)
    wait_until(lambda: are_gone(dask.guests()))


def test_a_real_method_gives_the_same_candidates_as_on_one_host(tmp_path, dask):
    tables = scene(sinks={"plots": False}, runtime={"workers": 2, "block_samples": 100_000})
    run(tables, tmp_path / "here")
    result = run(tables | {"runtime": tables["runtime"] | dask.ready()}, tmp_path / "there")
    assert rows(tmp_path / "there", "fourier-tree") == rows(tmp_path / "here", "fourier-tree") != []
    assert all(stage["blocks"] and stage["cpu_s"] for stage in result.telemetry["stages"].values())


def test_a_live_run_has_one_time_zero_and_balanced_accounts(tmp_path, dask):
    with command(tmp_path, toy(source={"kind": "live-ramp"}, runtime=dask.ready())) as process:
        wait_for_status(out := tmp_path / "out", lambda status: status["candidates"])
        process.terminate()
        process.communicate()
    telemetry = read(out, "telemetry")
    assert process.returncode == 0
    assert telemetry["methods"]["marks"]["samples"]["received"] == round(telemetry["sky_s"] * 1000)


def test_workers_exit_when_their_run_is_killed(tmp_path, dask):
    with command(
        tmp_path, troubled(tmp_path, "source", "hold", changes={"runtime": dask.ready()})
    ) as process:
        wait_until((tmp_path / "held").exists)
        guests = dask.guests()
        process.kill()
    assert len(guests) >= 7
    wait_until(lambda: are_gone(guests))


def test_a_resource_that_no_worker_has_is_bad_input(tmp_path, dask):
    with pytest.raises(InputError, match="Did you mean capture"):
        run(toy(runtime=dask.ready() | {"pin": {"source": "captur"}}), tmp_path)


def test_a_host_that_cannot_load_the_deployment_is_bad_input(tmp_path, dask):
    plugin = tmp_path / "only_here.py"
    plugin.write_text(
        f"import os\nassert os.getpid() == {os.getpid()}\n" + Path(*TOYS["plugins"]).read_text()
    )
    with pytest.raises(InputError, match=r"On the Dask worker .*only_here.py failed to load"):
        run(toy(plugins=[str(plugin)], runtime=dask.ready()), tmp_path / "out")


@pytest.mark.parametrize("spread", [False, True])
def test_a_batch_searches_every_recording_though_one_fails(tmp_path, request, spread):
    tables = {"a": toy(), "b": troubled(tmp_path, "source", "refuse"), "c": toy(source={"samples": 500})}
    paths = [write_scene(tmp_path / name, each) for name, each in tables.items()]
    settings = [f"runtime.dask={request.getfixturevalue('dask').ready()['dask']}"] if spread else []
    with pytest.raises(RunError, match="1 of 3"):
        batch(paths, out := tmp_path / "out", settings=settings)
    assert read(out, "batch")["recordings"]["b"]["reason"] == "toy input is bad"
    with pytest.raises(InputError, match="earlier results"):
        batch(paths, out)
    batch(paths, out, resume=True)
    assert rows(out / "a") == rows(out / "b") == undisturbed()
    with (out / "candidates.csv").open() as file:
        assert "".join(row["recording"] for row in csv.DictReader(file)) == "a" * 13 + "b" * 13 + "c" * 2


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_lost_dask_worker_is_like_a_lost_local_one(tmp_path, dask, is_frozen):
    patience = {"hang_s": 5.0} if is_frozen else {}
    tables = troubled(tmp_path, "source", "hold", 2000, {"runtime": dask.ready() | patience})
    with command(tmp_path, tables) as process:
        status = wait_for_status(out := tmp_path / "out", lambda status: searched(status) > 0)
        wait_until((tmp_path / "held").exists)
        assert dask.capture.pid in [
            parent.pid for parent in psutil.Process(*pids(status, "source")).parents()
        ]
        guests = dask.spare.children(recursive=True)
        (dask.spare.suspend if is_frozen else dask.spare.kill)()
        if not is_frozen:  # the held source would count as hung before a frozen worker does
            wait_until(lambda: "Dask worker" in str(read(out, "run")["warnings"]))
        (tmp_path / "release").touch()
        _, errors = process.communicate()
        dask.spare.kill()
        dask.spare.wait()
    assert process.returncode == 0 and "Dask worker" in errors and "Traceback" not in errors
    assert rows(out) == undisturbed() and read(out, "telemetry")["restarts"] >= 1
    wait_until(lambda: guests and are_gone(guests))


def test_tls_is_honoured_and_a_lost_dask_scheduler_ends_the_run(tmp_path, monkeypatch):
    pytest.importorskip("distributed")  # before the settings change, since it reads them once
    if not shutil.which("openssl"):
        pytest.skip("openssl is needed to make a certificate")
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=dask -keyout tls.pem -out tls.pem"
    subprocess.run(["openssl", *request.split()], cwd=tmp_path, check=True, capture_output=True)
    for name in ("CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT"):
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{name}", str(tmp_path / "tls.pem"))
    with closing(Dask(tmp_path, "tls")) as cluster:
        tables = troubled(tmp_path, "source", "hold", 2000, {"runtime": {"dask": cluster.address}})
        with pytest.raises(InputError, match="TLS"):  # this process has no certificate
            run(tables, out := tmp_path / "out")
        with command(tmp_path, tables) as process:
            wait_for_status(out, lambda status: searched(status) >= 800)
            guests = cluster.guests()
            cluster.processes[0].kill()
            _, errors = process.communicate()
        wait_until(lambda: guests and are_gone(guests))
    assert process.returncode == 1 and "Traceback" not in errors
    assert f"scheduler at {cluster.address} was lost" in errors.splitlines()[-1]
    (tmp_path / "release").touch()
    assert run(tables | {"runtime": {}}, out, resume=True).complete and rows(out) == undisturbed()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"chirpline\[dask\]"):
        run(toy(runtime={"dask": "tcp://127.0.0.1:1"}), tmp_path)
