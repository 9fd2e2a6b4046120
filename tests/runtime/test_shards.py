"""However a run is divided, it gives the candidates and the accounts of an undivided one."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest

import chirpline
from chirpline import InputError
from chirpline.pipeline.bands import BandShard, joined
from chirpline.pipeline.graph import SOURCE, Graph
from chirpline.pipeline.stretches import Stretches
from chirpline_plugins.conditioning import levels
from recordings import write_band_parts
from scenes import PULSE, scene
from toy_runs import command, pids, read, rows, run, searched, toy, troubled, undisturbed, wait_for_status

METHODS = ["chirpolator", "fourier-tree"]
# With two time shards, the second pulse sweeps across the edge between them.
PULSES = [PULSE | {"time_s": time_s, "snr": 40.0} for time_s in (0.2, 0.98, 1.6)]
SCENE = scene(
    source={"duration_s": 2.0, "channels": 4, "pulses": PULSES},
    search={"methods": METHODS},
    sinks={"plots": False},
    runtime={"block_samples": 32768, "workers": 2},
)


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The scene as files that each hold a quarter of the band, and the result of an undivided run."""
    folder = tmp_path_factory.mktemp("parts")
    tables = write_band_parts(folder, SCENE, 4)
    return tables, run(tables, folder / "out")


@pytest.mark.parametrize(
    "runtime",
    [
        {"time_shards": 2},
        {"band_shards": 4, "search_hosts": 2},
        pytest.param({"band_shards": 2, "time_shards": 3}, marks=pytest.mark.slow),
    ],
    ids=["time", "band and hosts", "band and time"],
)
def test_shards_give_the_candidates_and_accounts_of_an_undivided_run(tmp_path, recorded, runtime):
    tables, whole = recorded
    result = run(tables | {"runtime": tables["runtime"] | runtime}, tmp_path)
    assert result.complete and (tmp_path / "flags.png").exists()
    parts = runtime.get("band_shards", 1)
    # A band shard follows the antennas' gains from its own channels, so its weights differ a little.
    rtol, masked = (0.01, 200) if parts > 1 else (0, 0)
    for method in METHODS:
        expected, ours = (each.telemetry["methods"][method] for each in (whole, result))
        assert len(rows(whole.out_dir, method)) == len(PULSES)
        np.testing.assert_allclose(rows(tmp_path, method), rows(whole.out_dir, method), rtol=rtol)
        assert ours["samples"] == pytest.approx(expected["samples"], abs=masked)
        assert ours["samples"]["received"] == 1_000_000 and ours["samples"]["dropped"] == 0
        assert ours["post_ops_per_s"] == pytest.approx(expected["post_ops_per_s"], rel=0.05)
    assert ours["link_bytes_per_s"] == pytest.approx(expected["link_bytes_per_s"], rel=0.01)
    source = result.telemetry["stages"]["source"]
    assert source["bytes_sent"] / source["blocks"] == pytest.approx(8 * 32768 * 4 * 2 / parts, rel=0.05)


def link_of(graph, count):
    """The dumps of a graph's only method, with the band divided into `count` parts and joined again."""
    source, link = graph.deployment.open_source(), list(graph.nodes.values())[-3]
    source.describe()
    parts = []
    for shard in (BandShard(graph, index, count) for index in range(count)):
        blocks = [shard.cut(SOURCE, block) for block in graph.blocks(source)]
        for node in list(shard.nodes.values())[:-2]:
            stage = node.make()
            outputs = [*(output for block in blocks for output in stage.process(block)), *stage.flush()]
            blocks = [shard.cut(node.name, output) for output in outputs]
        parts.append([(node.output.band, block) for block in blocks])
    return [joined(same, link.output.band, count) for same in zip(*parts, strict=True)]


@pytest.mark.parametrize(
    ("method", "options", "channels"),
    [
        ("chirpolator", {}, 1),
        ("chirpolator-subband", {"subbands": 2}, 4),
        ("chimageator", {"link": "images"}, 4),
        ("direct-tree", {}, 4),
    ],
)
def test_the_parts_of_the_link_add_up_to_the_whole(monkeypatch, method, options, channels):
    monkeypatch.setattr(levels, "_LEAST_STEP", np.inf)  # each shard would judge steps in gain for itself
    tables = scene(
        source={"channels": channels, "duration_s": 0.25, "pulses": [PULSE | {"snr": 300.0}]},
        search={"methods": [method]},
        methods={method: options},
    )
    graph = Graph(chirpline.load_deployment(tables))
    (whole, *_), (ours, *_) = link_of(graph, 1), link_of(graph, 4)
    assert ours.extras.keys() == whole.extras.keys() and ("flagged" in ours.extras) == (
        method != "direct-tree"
    )

    def restored(block):
        data, valid = block.data.copy(), block.valid.copy()
        if (at := block.extras.get("flagged_dumps")) is not None:
            data[at] += block.extras["flagged"]
            valid[at, 0] += block.extras["flagged_shares"]
        return replace(block, data=data, valid=valid)

    whole, ours = restored(whole), restored(ours)
    assert np.linalg.norm(ours.data - whole.data) < 1e-5 * np.linalg.norm(whole.data)
    assert ours.valid.mean() == pytest.approx(whole.valid.mean(), abs=1e-3)


def test_each_band_shard_injects_its_part_of_a_pulse():
    tables = scene(
        source={"channels": 4, "pulses": []}, conditioning={"inject": {"pulses": [PULSE | {"snr": 3000.0}]}}
    )
    graph = Graph(chirpline.load_deployment(tables))
    (source := graph.deployment.open_source()).describe()
    block = next(graph.blocks(source))

    def added(shard):
        part = shard.cut(SOURCE, block)
        return next(shard.nodes["inject"].make().process(part)).data - part.data.astype(float)

    whole = added(BandShard(graph, 0, 1))
    parts = np.concatenate([added(BandShard(graph, index, 2)) for index in range(2)], axis=2)
    # The rounding to 8 bits is random, so only the pulses themselves are alike.
    assert np.vdot(parts, whole) / np.vdot(whole, whole) == pytest.approx(1, abs=0.03)


def test_each_taker_needs_its_own_stretches_and_their_overlaps():
    stretches = Stretches(count=3, length=10, before=2, after=3, end=55)
    needed = [[at for at in range(55) if stretches.next_needed(taker, at) == at] for taker in range(3)]
    assert needed[0] == [*range(13), *range(28, 43)]
    assert needed[2] == [*range(18, 33), *range(48, 55)]


@pytest.mark.slow
def test_a_lost_band_shard_of_a_recording_is_replayed(tmp_path):
    tables = troubled(tmp_path, "integrate", "kill", changes={"runtime": {"band_shards": 2, "workers": 4}})
    result = run(tables, tmp_path / "out")
    assert result.telemetry["restarts"] == 1 and searched(result.telemetry) == 3000
    assert rows(tmp_path / "out") == undisturbed()


@pytest.mark.slow
def test_a_silent_band_shard_of_a_live_run_is_masked_until_it_is_back(tmp_path):
    tables = toy(source={"kind": "live-ramp"}, runtime={"band_shards": 2, "buffer_s": 4.0})
    with command(tmp_path, tables) as process:
        status = wait_for_status(out := tmp_path / "out", lambda s: searched(s) > 0)
        os.kill(pids(status, "source")[0], signal.SIGSTOP)
        status = wait_for_status(out, lambda s: s["restarts"] and s["health"]["ok"])
        wait_for_status(out, lambda s: searched(s) > status["sky_s"] * 1000)
        process.terminate()
        process.communicate()
    telemetry = read(out, "telemetry")
    samples = telemetry["methods"]["marks"]["samples"]
    assert process.returncode == 0 and samples["received"] == round(telemetry["sky_s"] * 1000)
    assert samples["masked"] > 1000


@pytest.mark.slow
def test_a_live_run_goes_on_without_a_band_shard_that_is_given_up(tmp_path):
    changes = {"source": {"kind": "live-ramp"}, "runtime": {"band_shards": 2, "max_restarts": 0}}
    with command(tmp_path, troubled(tmp_path, "source", "raise", 0, changes, every_block=True)) as process:
        wait_for_status(out := tmp_path / "out", lambda s: searched(s) > 1000)
        process.terminate()
        process.communicate()
    record, samples = read(out, "run"), read(out, "telemetry")["methods"]["marks"]["samples"]
    assert not record["complete"] and "which is now masked" in record["reason"]
    assert samples["masked"] == pytest.approx(samples["searched"], rel=0.2)


@pytest.mark.slow
def test_an_interrupted_run_resumes_with_other_shards(tmp_path, recorded):
    tables, whole = recorded
    with command(
        tmp_path, tables, "--set", "runtime.time_shards=2", "--set", "runtime.band_shards=2"
    ) as process:
        wait_for_status(out := tmp_path / "out", lambda status: status["sky_s"] > 0)
        process.terminate()
        process.communicate()
    with command(tmp_path, tables, "--resume", "--set", "runtime.time_shards=3") as process:
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    for method in METHODS:
        np.testing.assert_allclose(rows(out, method), rows(whole.out_dir, method), rtol=0.01)
        assert read(out, "telemetry")["methods"][method]["samples"]["dropped"] == 0


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (toy(runtime={"band_shards": 3}), "256 channels do not divide"),
        (toy(runtime={"time_shards": 2}), "marks.search does not say how far it looks ahead"),
        (toy(source={"kind": "live-ramp"}, runtime={"time_shards": 2}), "divides a recording"),
        (toy(runtime={"band_shards": 2, "pin": {"source#2": "capture"}}), "no stage 'source#2'"),
    ],
)
def test_a_division_that_cannot_work_is_refused(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        run(tables, tmp_path)
