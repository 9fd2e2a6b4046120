"""Live runs: the source never waits, and whatever is missed is on record."""

import os
import signal
import socket
import threading

import numpy as np
import pytest

import chirpline
from chirpline import Block, InputError, RunError
from chirpline.pipeline.graph import Graph
from chirpline.runtime.layout import Layout
from chirpline.runtime.supervision.faults import Faults
from chirpline.runtime.transport.channel import Channel
from chirpline.runtime.workers.voltage_buffer import VoltageBuffer
from scenes import scene
from toy_runs import command, pids, read, rows, run, searched, toy, troubled, wait_for_status

LIVE = {
    "source": {"kind": "live-ramp"},
    "search": {"methods": ["marks", "other"]},
    "runtime": {"buffer_s": 60.0},
}


def finish(process, out):
    """End the run, check that its accounts balance, and return each method's gaps."""
    process.send_signal(signal.SIGTERM)
    _, errors = process.communicate()
    telemetry, record = read(out, "telemetry"), read(out, "run")
    assert process.returncode == 0 and record["complete"], errors
    gaps = {}
    for name, method in telemetry["methods"].items():
        samples = method["samples"]
        own = [
            (i["first_sample"], i["end_sample"], i["cause"])
            for i in record["unsearched"]
            if i["method"] == name
        ]
        assert samples["received"] == round(telemetry["sky_s"] * 1000)
        assert samples["received"] - samples["searched"] == sum(end - start for start, end, _ in own)
        marks = range(229, samples["received"], 230)
        outside = {mark for mark in marks if not any(start <= mark < end for start, end, _ in own)}
        found = [round(time_s * 1000) for time_s, _ in rows(out, name)]
        assert outside <= set(found) and len(found) == len(set(found))
        gaps[name] = own
    return gaps


def test_a_slow_method_drops_a_run_of_blocks_and_the_other_carries_on(tmp_path):
    tables = troubled(tmp_path, "search", "hold", 500, LIVE | {"runtime": {"buffer_s": 3.0}})
    with command(tmp_path, tables) as process:
        status = wait_for_status(
            out := tmp_path / "out", lambda s: s["stages"]["marks.integrate"]["drops"] > 10
        )
        assert searched(status, "other") > searched(status)
        (tmp_path / "release").touch()
        wait_for_status(out, lambda later: searched(later) > status["sky_s"] * 1000)
        gaps = finish(process, out)
    start, end, cause = gaps["marks"][0]
    assert cause == "overload" and end - start > 1000
    assert searched(telemetry := read(out, "telemetry"), "other") > searched(telemetry)


@pytest.mark.slow
def test_every_kind_of_worker_is_replaced_with_its_gap_on_record(tmp_path):
    stages = ["marks.search", "marks.integrate", "marks.sift", "sink.csv", "source"]
    with command(tmp_path, toy(**LIVE)) as process:
        status = wait_for_status(out := tmp_path / "out", lambda s: searched(s) > 0)
        for count, stage in enumerate(stages, 1):
            os.kill(pids(status, stage)[-1], signal.SIGKILL)
            goal = searched(wait_for_status(out, lambda s, count=count: s["restarts"] == count))
            status = wait_for_status(out, lambda s, goal=goal: searched(s) > goal + 500 and s["health"]["ok"])
            if stage == "sink.csv":
                assert status["methods"]["other"]["samples"]["dropped"] == 0
        gaps = finish(process, out)
    assert {cause for _, _, cause in gaps["marks"]} == {"worker lost"}
    assert [read(out, "telemetry")["stages"][stage]["restarts"] for stage in stages] == [1] * 5


def test_a_silent_sender_is_a_stall_and_its_samples_are_masked(tmp_path):
    tables = toy(
        **LIVE | {"source": {"kind": "live-ramp", "missing": [500, 10_000]}, "runtime": {"stall_s": 0.5}}
    )
    with command(tmp_path, tables) as process:
        out = tmp_path / "out"
        wait_for_status(out, lambda s: s["health"]["stalled"] and s["stages"]["source"]["counters"])
        wait_for_status(out, lambda s: searched(s) > 1000 and s["health"]["ok"] and s["candidates"])
        gaps = finish(process, out)
    assert (500, 10_000, "no data") in gaps["marks"]
    assert read(out, "telemetry")["methods"]["marks"]["samples"]["masked"] == 9500


def test_masked_data_is_a_stall_and_a_source_without_finish_ends_on_a_signal(tmp_path):
    source = {"kind": "endless-ramp", "masked": [300, 10**9]}
    with command(tmp_path, toy(source=source, runtime={"stall_s": 0.5, "workers": 1})) as process:
        wait_for_status(out := tmp_path / "out", lambda s: "wholly masked" in s["health"]["reason"])
        finish(process, out)


@pytest.mark.parametrize(("silent_until", "end"), [(0, 333), (5000, 5000)])
def test_a_last_silence_is_listed_and_padding_is_not_counted(tmp_path, silent_until, end):
    source = {"kind": "short-ramp", "samples": silent_until}
    result = run(toy(source=source, conditioning={"tens": {}}, runtime={"workers": 1}), tmp_path / "out")
    samples = result.telemetry["methods"]["marks"]["samples"]
    assert samples == {"received": end, "searched": 333, "masked": end - 333, "dropped": 0}
    gaps = read(result.out_dir, "run")["unsearched"]
    assert sum(gap["end_sample"] - gap["first_sample"] for gap in gaps) == end - 333


def test_blocks_of_the_wrong_length_are_refused():
    deployment = chirpline.load_deployment(toy(source={"kind": "ragged-ramp"}, conditioning={"tens": {}}))
    with pytest.raises(RunError, match="starts at sample 7"):
        list(Graph(deployment).blocks(deployment.open_source()))


def test_restarts_back_off_until_there_is_progress(tmp_path):
    layout = Layout(Graph(chirpline.load_deployment(toy(**LIVE)), tmp_path), 1)
    faults, unit, pauses_s = Faults(layout), layout.unit_of("source"), []
    while faults.judge(unit, "source", None) == "retry":
        pauses_s.append(faults.pause_s(unit))
    assert pauses_s == [0, 0.25, 0.5, 1, 2, 4, 8, 8, 8, 8]
    faults.forgive("marks")
    assert faults.judge(unit, "source", None) == "retry" and faults.pause_s(unit) == 0


def test_threads_may_share_a_channel():
    sender, receiver = map(Channel, socket.socketpair())
    threads = [
        threading.Thread(target=lambda: [sender.send({"n": n}) for n in range(3000)]) for _ in range(3)
    ]
    notes = []
    for thread in threads:
        thread.start()
    while any(thread.is_alive() for thread in threads) or sender.unsent_bytes:
        sender.push()
        notes += receiver.receive()
    notes += [note for _ in range(10) for note in receiver.receive()]
    sender.close(), receiver.close()
    assert sorted(note["n"] for note in notes) == sorted([*range(3000)] * 3)


def test_a_live_run_cannot_resume(tmp_path):
    with pytest.raises(InputError, match="live"):
        run(toy(**LIVE), tmp_path, resume=True)


def test_the_voltage_buffer_masks_what_is_gone_lost_or_yet_to_come():
    stream = Graph(chirpline.load_deployment(scene()), search=False).stream
    voltage_buffer = VoltageBuffer(stream, block_samples=10, blocks=3)
    for number in (0, 1, 2, 4):
        voltage_buffer.write(Block(np.full(stream.shape(10), number + 1, np.int8), stream.axes, 10 * number))
    block = voltage_buffer.read(-5, 60)
    expected = np.repeat([0, 1, 0, 3, 0, 5, 0], [5, 10, 10, 10, 10, 10, 5])
    assert (block.data[3, :, 0, 0, 1] == expected).all()
    assert (block.valid_share() == (expected > 0)).all()
