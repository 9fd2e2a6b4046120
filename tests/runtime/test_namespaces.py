"""Four band shards and two search hosts on Dask, each host in a network namespace of its own.

The namespaces are joined to each other and to nothing else.
"""

import json
import shutil
import subprocess
import sys
from contextlib import closing

import numpy as np
import psutil
import pytest

import chirpline
from recordings import write_band_parts
from scenes import PULSE, scene, write_scene
from toy_runs import COMMAND, TOYS, pids, read, rows, wait_for_status, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
HEAD, DASK = "10.0.0.1", "tcp://10.0.0.1:8786"
QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
METHOD = "fourier-tree"
SCENE = scene(
    source={
        "duration_s": 6.0,
        "channels": 4,
        "pulses": [PULSE | {"time_s": 0.3 + 0.75 * number, "width_s": 0.005} for number in range(8)],
    },
    search={"methods": [METHOD], "min_width_s": 0.004},
    sinks={"plots": False},
    runtime={"block_samples": 32768},
)
INPUT_BYTES = 8 * 2 * 2_000_000 * 6


class Network:
    """A namespace with a bridge, in which Dask's scheduler and the command run, and one for each host."""

    def __init__(self, folder):
        self.folder, self.processes, self.hosts = folder, [], []

    def build(self, resources):
        self.head = self.namespace(["unshare", "--user", "--map-root-user", "--net"])
        self.ip(self.head, "link add hub type bridge", f"address add {HEAD}/24 dev hub", "link set hub up")
        self.start(self.head, sys.executable, "-m", "dask", "scheduler", "--host", HEAD, *QUIET)
        for number, resource in enumerate(resources):
            own, address = (
                self.namespace([*self.inside(self.head), "unshare", "--net"]),
                f"10.0.0.{number + 2}",
            )
            cable = f"link add host{number} type veth peer name cable netns {own}"
            self.ip(self.head, cable, f"link set host{number} master hub up")
            self.ip(own, f"address add {address}/24 dev cable", "link set cable up")
            worker = ["worker", DASK, "--host", address, "--no-nanny", "--nthreads=1", "--local-directory=."]
            self.hosts.append(
                self.start(own, sys.executable, "-m", "dask", *worker, "--resources", f"{resource}=1", *QUIET)
            )
        waiting = f"from distributed import Client; Client({DASK!r}, timeout=300).wait_for_workers(6)"
        assert self.start(self.head, sys.executable, "-c", waiting).wait() == 0

    def namespace(self, unshare):
        self.processes.append(process := psutil.Popen([*unshare, "sleep", "infinity"]))
        wait_until(lambda: process.name() == "sleep")
        self.ip(process.pid, "link set lo up")
        return process.pid

    def inside(self, pid):
        return ["nsenter", f"--target={pid}", "--user", "--net", "--preserve-credentials"]

    def ip(self, pid, *lines):
        subprocess.run(
            [*self.inside(pid), "ip", "-batch", "-"], input="\n".join(lines), text=True, check=True
        )

    def start(self, pid, *line, stderr=subprocess.DEVNULL):
        self.processes.append(psutil.Popen([*self.inside(pid), *line], cwd=self.folder, stderr=stderr))
        return self.processes[-1]

    def received_bytes(self):
        links = json.loads(subprocess.check_output([*self.inside(self.head), "ip", "-s", "-j", "link"]))
        return [link["stats64"]["tx"]["bytes"] for link in links if link["ifname"].startswith("host")]

    def hosts_of(self, status, stage):
        parents = [psutil.Process(pid).parents() for pid in pids(status, stage)]
        return [number for own in parents for number, host in enumerate(self.hosts) if host in own]

    def close(self):
        for process in self.processes:
            if process.poll() is None:
                process.kill()
                process.wait()


@pytest.fixture
def network(tmp_path, monkeypatch):
    monkeypatch.setattr("toy_runs.PATIENCE_S", 400)  # seven hosts start up on one machine
    pytest.importorskip("distributed")
    trial = ["unshare", "-rn", "sh", "-c", "ip link add type veth && ip link add type bridge"]
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))) or subprocess.run(trial).returncode:
        pytest.skip("this system does not let a user make and join network namespaces")
    with closing(Network(tmp_path)) as made:
        made.build(["capture"] * 4 + ["search"] * 2)
        yield made


def test_no_host_sees_everything_and_one_of_each_kind_may_be_lost(tmp_path, network):
    tables = write_band_parts(tmp_path, SCENE, 4)
    expected = [(each.time_s, each.snr) for each in chirpline.find_pulses(chirpline.load_deployment(tables))]
    assert len(expected) == 8
    pins = {"source": "capture", f"{METHOD}.search": "search", f"{METHOD}.sift": "search"}
    tables["runtime"] |= {"dask": DASK, "band_shards": 4, "workers": 2, "pin": pins}

    for victims in ([], [1, 5]):
        folder = tmp_path / f"lost{len(victims)}"
        trouble = {"stage": "gate", "what": "hold", "sample": 2_000_000, "folder": str(folder)}
        held = {"plugins": TOYS["plugins"], "conditioning": {"gate": {"troubles": [trouble]}}}
        line = [*COMMAND, "run", write_scene(folder, tables | held), "--out", out := folder / "out"]
        process = network.start(network.head, *line, stderr=None)
        wait_until((folder / "held").exists)
        status = wait_for_status(out, lambda status: status["candidates"])
        assert sorted(network.hosts_of(status, "source")) == [0, 1, 2, 3]
        assert network.hosts_of(status, f"{METHOD}.integrate") == network.hosts_of(status, "source")
        assert sorted(network.hosts_of(status, f"{METHOD}.search")) == [4, 5]
        for victim in victims:
            for member in (network.hosts[victim], *network.hosts[victim].children(recursive=True)):
                member.kill()
        (folder / "release").touch()
        assert process.wait() == 0
        np.testing.assert_allclose(rows(out, METHOD), expected, rtol=0.01)
        telemetry = read(out, "telemetry")
        totals = telemetry["methods"][METHOD]
        assert totals["samples"]["received"] == 3_000_000 and totals["samples"]["dropped"] == 0
        assert bool(telemetry["restarts"]) == bool(victims)
        if not victims:
            assert telemetry["stages"]["source"]["bytes_sent"] == pytest.approx(INPUT_BYTES, rel=0.02)
            assert totals["sent_bytes_per_s"] < 1.6 * totals["link_bytes_per_s"]
            assert 0 < max(network.received_bytes()) < INPUT_BYTES / 4
