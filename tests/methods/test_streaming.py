"""Candidates do not depend on how the work is cut up, and memory does not depend on the duration."""

import tracemalloc
from dataclasses import replace

import pytest

import chirpline
from scenes import TRACKED, scene
from searches import METHODS, TREES, Search, pulse

CHANGES = {
    "pointing": TRACKED,
    "source": {
        "duration_s": 0.9,
        "pulses": [pulse(time_s=time_s, bearing_deg=400 * time_s) for time_s in (0.1, 0.191, 0.46, 0.85)],
        "carriers": [{"mhz": 330.31, "power": 0.3}],
        "bursts": [{"time_s": 0.3, "width_s": 0.001, "power": 2.0}],
    },
}


@pytest.fixture(scope="module")
def usual():
    return Search(**CHANGES)


def values(candidates):
    return [number for found in candidates for number in (found.snr, found.time_s, found.dm, *found.offset)]


def sifted(graph, method, blocks, workers=1, threads=1):
    candidates = []
    for worker in range(workers):
        stage = graph.nodes[f"{method}.search"].make(worker=worker, workers=workers, threads=threads)
        findings = [item for block in blocks for item in stage.process(block)] + list(stage.flush())
        candidates += [candidate for item in findings for candidate in item.candidates]
    (findings,) = graph.nodes[f"{method}.sift"].make().process(chirpline.Findings(tuple(candidates), 1e9))
    return [candidate for candidate in findings.candidates if not candidate.rejected]


@pytest.mark.parametrize("block_samples", [1, 10**7])
def test_block_size_changes_nothing(usual, block_samples):
    other = Search(runtime={"block_samples": block_samples}, **CHANGES)
    assert other.run.graph.block_samples != usual.run.graph.block_samples
    for method in METHODS:
        assert len(usual.found[method]) == 4
        assert values(other.found[method]) == pytest.approx(values(usual.found[method]), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_worker_count_changes_nothing(usual, method):
    shared = sifted(usual.run.graph, method, usual.links[method], workers=3)
    assert values(shared) == values(usual.found[method])


@pytest.mark.parametrize("method", TREES)
def test_thread_count_changes_nothing(usual, method):
    shared = sifted(usual.run.graph, method, usual.links[method], threads=3)
    assert values(shared) == values(usual.found[method])


def test_a_gap_of_days_is_crossed_at_once_and_shifts_nothing():
    search = Search()
    for method in METHODS:
        blocks, graph = search.links[method], search.run.graph
        later = [replace(block, first_sample=block.first_sample + 10**9) for block in blocks]
        jump_s = 10**9 / graph.nodes[f"{method}.search"].input.sample_rate_hz
        before, after = sifted(graph, method, blocks + later)
        assert after.time_s - jump_s == pytest.approx(before.time_s, abs=0.001), method


@pytest.mark.slow
def test_peak_memory_is_the_same_for_a_recording_ten_times_as_long():
    peaks = []
    for duration_s in (1.0, 1.0, 10.0):  # the first run loads the kernels
        tables = scene(
            source={"duration_s": duration_s}, search={"radius_deg": 0.45}, runtime={"block_samples": 1}
        )
        tracemalloc.start()
        found = chirpline.find_pulses(
            chirpline.load_deployment(tables, methods=["chirpolator", "fourier-tree"])
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(found) == 2
    assert peaks[2] < 1.1 * peaks[1]
