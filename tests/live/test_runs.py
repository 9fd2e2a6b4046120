"""A sender and a whole run, each in processes of its own."""

import csv
import itertools
import json
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import pytest

import chirpline
from chirpline_plugins.commands.simulate import Protocol, simulate
from chirpline_plugins.sources.live.sending import FURTHEST_REORDER, Faults, impaired, send
from listening import free_port, live_scene, wait_until_bound
from scenes import PULSE, scene, write_scene

CHIRPLINE = Path(sys.executable).with_name("chirpline")


@contextmanager
def started(address, *arguments):
    """A command that is listening at an address."""
    with subprocess.Popen([CHIRPLINE, *map(str, arguments)], stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_until_bound(address, process)
            yield process
        finally:
            process.kill()


def test_the_sender_spoils_packets_at_the_rates_asked_for():
    def spoilt(seed):
        counts, faults = Counter(), Faults(0.01, 0.05, 0.02, seed)
        return [n for n, _ in impaired(((n, b"") for n in range(20_000)), faults, counts)], counts

    order, counts = spoilt(1)
    assert 20_000 - len(set(order)) == counts["lost"] == pytest.approx(200, abs=45)
    assert len(order) - len(set(order)) == counts["duplicated"] == pytest.approx(400, abs=60)
    steps_back = [earlier - later for earlier, later in itertools.pairwise(order) if later < earlier]
    assert len(steps_back) == pytest.approx(1000, abs=150) and max(steps_back) <= FURTHEST_REORDER
    assert order == spoilt(1)[0] != spoilt(2)[0]


@pytest.mark.parametrize(
    "protocol",
    [pytest.param(each, marks=[pytest.mark.slow] * (each.value != "f-engine")) for each in Protocol],
)
def test_a_pulse_is_found_with_one_packet_in_a_hundred_lost(tmp_path, protocol):
    tables = scene(source={"channels": 32} if protocol == Protocol.F_ENGINE else {})
    path, address = write_scene(tmp_path, tables), f"127.0.0.1:{free_port()}"
    simulate(path, tmp_path / "live", send=protocol, to=address, prepare=True)
    with started(address, "run", tmp_path / "live" / "deployment.toml", "--out", tmp_path / "out") as run:
        simulate(path, send=protocol, to=address, speed=0.15, loss=0.01, reorder=0.02, duplicates=0.01)
        assert run.wait(180) == 0
    (truth,) = json.loads((tmp_path / "live" / "truth.json").read_text())["pulses"]
    with (tmp_path / "out" / "candidates.csv").open() as file:
        (found,) = csv.DictReader(file)
    for key, error in {
        "time_s": 0.002,
        "mjd": 0.002 / 86400,
        "dm": 4,
        "el_deg": 0.06,
        "az_deg": 0.15,
    }.items():
        assert float(found[key]) == pytest.approx(truth[key], abs=error, rel=0)
    assert float(found["snr"]) > 0.65 * PULSE["snr"]
    telemetry = json.loads((tmp_path / "out" / "telemetry.json").read_text())
    counters, samples = (
        telemetry["stages"]["source"]["counters"],
        telemetry["methods"]["fourier-tree"]["samples"],
    )
    lost_share = counters["packets_lost"] / (counters["packets_lost"] + counters["packets_received"])
    assert 0.003 < lost_share <= samples["masked"] / samples["received"]


@pytest.mark.slow
def test_band_shards_capture_their_own_channels_and_refine_together(tmp_path):
    listen = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    keys = {"channels": 8, "channels_per_heap": 4, "spectra_per_heap": 256, "polarisations": 1}
    tables = live_scene("f-engine", listen=listen, sync_utc="2025-03-01T00:00:00", duration_s=0.39, **keys)
    tables["source"] = {
        key: value for key, value in tables["source"].items() if key not in ("seed", "pulses")
    }
    simulator = chirpline.load_deployment(scene(source={"channels": 8})).open_source()
    (receiver := chirpline.load_deployment(tables).open_source()).describe()
    options = "--out", tmp_path / "out", "--refine", "--set", "runtime.band_shards=2"
    with started(listen[0], "run", write_scene(tmp_path, tables), *options) as run:
        wait_until_bound(listen[1], run)
        send(simulator, simulator.describe(), receiver, 0.1, Faults(0, 0, 0, 0))
        assert run.wait(180) == 0
    with (tmp_path / "out" / "candidates.csv").open() as file:
        (found,) = csv.DictReader(file)
    assert float(found["snr"]) > 0.7 * PULSE["snr"]  # which half of the band would not reach
    assert float(found["refined_snr"]) > 0.85 * PULSE["snr"]


@pytest.mark.slow
def test_a_pulse_keeps_its_time_after_the_sender_restarts_later(tmp_path):
    path, address = write_scene(tmp_path, scene()), f"127.0.0.1:{free_port()}"
    simulate(path, tmp_path / "live", send=Protocol.ZMQ, to=address, prepare=True)
    arguments = "run", tmp_path / "live" / "deployment.toml", "--out", tmp_path / "out"
    with started(address, *arguments, "--set", "source.duration_s=3600.4") as run:
        for start_utc in ("2025-03-01T00:00:00", "2025-03-01T01:00:00"):
            simulate(path, settings=[f'source.start_utc="{start_utc}"'], send=Protocol.ZMQ, to=address)
        assert run.wait(180) == 0
    with (tmp_path / "out" / "candidates.csv").open() as file:
        times_s = [float(row["time_s"]) for row in csv.DictReader(file)]
    assert times_s == pytest.approx([PULSE["time_s"], 3600 + PULSE["time_s"]], abs=0.002)
    gaps = json.loads((tmp_path / "out" / "run.json").read_text())["unsearched"]
    silent_and_listed_s = sum(max(0, min(gap["end_s"], 3600) - max(gap["start_s"], 0.4)) for gap in gaps)
    assert silent_and_listed_s == pytest.approx(3599.6, abs=1e-6)
    assert {gap["cause"] for gap in gaps} <= {"no data", "masked"}


@pytest.mark.slow
def test_completeness_of_a_live_source(tmp_path):
    tables = scene(source={"pulses": [], "duration_s": 0.45}, search={"dm_min": 50.0, "max_width_s": 0.002})
    path, address = write_scene(tmp_path, tables), f"127.0.0.1:{free_port()}"
    simulate(path, tmp_path / "live", send=Protocol.ZMQ, to=address, prepare=True)
    options = "--json", "--count", 3, "--set", "conditioning.inject.snr=[30, 40]"
    with started(address, "completeness", tmp_path / "live" / "deployment.toml", *options) as command:
        simulate(path, send=Protocol.ZMQ, to=address)
        report = json.loads(command.communicate(timeout=180)[0])
    totals = report["methods"]["fourier-tree"]
    assert (report["passes"], totals["injected"], totals["found"]) == (1, 3, 3)
    assert 0.7 < totals["snr_share"] < 1
