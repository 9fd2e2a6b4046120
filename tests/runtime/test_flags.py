"""What stages say that they flagged or left out: in the accounts, and in the picture."""

import os
import signal

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

from chirpline import Band, Stream
from chirpline.telemetry.flags import FREQUENCY_BINS, GRID_FILE, TIME_BINS, FlagGrid, reduced
from chirpline.telemetry.ledger import Ledger, flag_spans, gap_between
from toy_runs import command, pids, read, run, searched, toy, troubled, wait_for_status

FLAGGED = {"search": {"methods": ["flagged"]}, "conditioning": {"carrier": {}}}
# Of 12 chunks of 250 samples, each has 10 wholly flagged and three have 60 left out. The rest lose an eighth.
MASKED = 120 + (3000 - 120 - 180) / 8
GAPS = sorted(
    [(start + 10, start + 20, "masked") for start in range(0, 3000, 250)]
    + [(start + 90, start + 150, "too many peaks") for start in range(250, 3000, 1000)]
)
YELLOW, PURPLE = (253, 231, 36), (68, 1, 84)


def stream(samples):
    return Stream(start_ns=0, sample_rate_hz=1000.0, band=Band(1e9, 1e6), samples=samples)


def check(out):
    record, samples = read(out, "run"), read(out, "telemetry")["methods"]["flagged"]["samples"]
    assert record["complete"] and (samples["received"], samples["dropped"]) == (3000, 180)
    assert samples["masked"] == pytest.approx(MASKED, abs=6)  # each chunk is rounded to whole samples
    assert [(gap["first_sample"], gap["end_sample"], gap["cause"]) for gap in record["unsearched"]] == GAPS
    assert sum("search.max_fits_per_s" in warning for warning in record["warnings"]) == 1
    pixels = (imread(out / "flags.png")[..., :3] * 255).round()
    carrier, search = pixels.reshape(2, -1, *pixels.shape[1:])[:, 33:189, 93:1083]  # within the frames
    assert (search[:16] == YELLOW).all() and (search[19:, 10:70] == PURPLE).all()
    assert (carrier[:117] == PURPLE).all() and (carrier[:, :326] == PURPLE).all()
    (half,) = np.unique(carrier[120:, 332:].reshape(-1, 3), axis=0)
    assert 173 < half[0] < 253  # 90% of the way up a scale of three decades
    return samples


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    run(toy(**FLAGGED, runtime={"workers": 1}), out := tmp_path_factory.mktemp("calm"))
    return check(out)


@pytest.mark.slow
def test_several_workers_and_a_replay_count_the_same(tmp_path, calm):
    kill = {"stage": "search", "what": "kill", "sample": 2100, "folder": str(tmp_path)}
    hold = kill | {"stage": "source", "what": "hold", "sample": 1500}
    tables = toy(
        **FLAGGED,
        source={"troubles": [hold]},
        methods={"flagged": {"troubles": [kill]}},
        runtime={"workers": 3},
    )
    with command(tmp_path, tables) as process:
        wait_for_status(out := tmp_path / "out", lambda status: searched(status, "flagged") > 500)
        (tmp_path / "release").touch()
        _, errors = process.communicate()
    assert process.returncode == 0 and errors.count("search.max_fits_per_s") == 1
    assert check(out) == calm and read(out, "telemetry")["restarts"] >= 1


@pytest.mark.slow
def test_a_killed_run_resumes_with_its_counts_and_its_picture(tmp_path, calm):
    tables, out = troubled(tmp_path, "source", "hold", 2200, FLAGGED), tmp_path / "out"
    with command(tmp_path, tables):
        wait_for_status(out, lambda status: searched(status, "flagged") > 1000)
    tables["runtime"] = {"workers": 3, "block_samples": 40}
    assert run(tables, out, resume=True).telemetry["stages"]["source"]["blocks"] < 2500 / 40
    assert check(out) == calm
    run(toy(), out, overwrite=True)
    assert not list(out.glob("*flags*"))


def test_a_run_is_complete_without_the_process_that_draws(tmp_path):
    with command(tmp_path, troubled(tmp_path, "source", "hold", 2200, FLAGGED)) as process:
        wait_for_status(out := tmp_path / "out", lambda status: searched(status, "flagged"))
        (drawing,) = (child for child in psutil.Process(process.pid).children() if child.name() == "flags")
        drawing.kill()
        (tmp_path / "release").touch()
        _, errors = process.communicate()
    assert process.returncode == 0 and read(out, "run")["complete"]
    assert "flags.png: its process ended on signal 9" in errors


def test_a_live_run_keeps_its_accounts_through_a_lost_worker(tmp_path):
    with command(
        tmp_path, toy(**FLAGGED, source={"kind": "live-ramp"}, runtime={"buffer_s": 60.0})
    ) as process:
        status = wait_for_status(out := tmp_path / "out", lambda s: searched(s, "flagged"))
        os.kill(pids(status, "flagged.search")[-1], signal.SIGKILL)
        goal = searched(wait_for_status(out, lambda s: s["restarts"]), "flagged") + 500
        wait_for_status(out, lambda s: searched(s, "flagged") > goal)
        process.terminate()
        process.communicate()
    telemetry, gaps = read(out, "telemetry"), read(out, "run")["unsearched"]
    samples = telemetry["methods"]["flagged"]["samples"]
    unlisted = samples["received"] - sum(gap["end_sample"] - gap["first_sample"] for gap in gaps)
    assert process.returncode == 0 and samples["received"] == round(telemetry["sky_s"] * 1000)
    assert samples["searched"] == pytest.approx(unlisted * 7 / 8, rel=0.01)
    assert ((imread(out / "flags.png")[280, 93:1083, :3] * 255).round() == YELLOW).all(axis=1).any()


@given(st.integers(0, 2**32), st.sampled_from([1, 4]), st.integers(1, 1600))
def test_the_ledger_agrees_with_counting_each_sample(seed, per_row, block):
    random, source, listed = np.random.default_rng(seed), stream(1600), np.full(1600, "", object)
    shares = random.random((1600 // per_row, 16)) < 0.02
    shares[random.integers(len(shares), size=5)] = True
    masked, left_out = np.repeat(shares.all(axis=1), per_row), np.zeros(1600, bool)

    def note(method, start, end, cause):
        listed[start:end] += cause

    ledger = Ledger("method", note)
    for start in random.permutation(4) * 400:
        partly, wholly = flag_spans(
            shares[start // per_row :][: 400 // per_row], start, per_row, 1000.0, source
        )
        for span in partly:
            ledger.flag(*span)
        for gap in wholly:
            ledger.leave_out(*gap)
    for start, length in random.integers((0, 0), (1600, 40), (6, 2)):
        ledger.leave_out(*gap_between(start / 1000, (start + length) / 1000, "peaks", source))
        left_out[start : start + max(length, 1)] = True
    for start in range(0, 1600, block):
        ledger.cover(start, end := min(start + block, 1600), end - start)
        ledger.commit(end)
    samples, kept = ledger.samples(), 1 - np.repeat(shares.mean(axis=1), per_row)
    assert np.select(
        [listed == "masked", listed == "peaks", listed == ""], [masked, left_out, ~masked & ~left_out]
    ).all()
    assert (samples["received"], samples["dropped"]) == (1600, (listed == "peaks").sum())
    assert samples["searched"] == pytest.approx(kept[~left_out].sum(), abs=6)


@pytest.mark.parametrize("channels", [1, 32, 1024])
def test_the_grid_holds_the_means_of_its_bins(channels, tmp_path):
    shares, source = np.random.default_rng(1).random((4 * TIME_BINS, channels)), stream(4 * TIME_BINS)
    grid, resumed = FlagGrid(source), FlagGrid(source)
    for start in (1024, 0, 512, 512, 1536):
        grid.add("stage", start / 1000, (start + 512) / 1000, reduced(shares[start:][:512], 0.512, source))
    grid.save(tmp_path)
    resumed.restore(tmp_path)
    fine = np.repeat(shares, 1024 // channels, axis=1)
    expected = fine.reshape(TIME_BINS, 4, FREQUENCY_BINS, -1).mean(axis=(1, 3))
    assert abs(resumed.shares()["stage"] - expected).max() < 2e-3

    (tmp_path / GRID_FILE).write_bytes((tmp_path / GRID_FILE).read_bytes()[:999])
    (empty := FlagGrid(source)).restore(tmp_path)
    assert not empty.shares()


def test_a_live_grid_keeps_its_size_and_shows_where_nothing_was_reported(tmp_path):
    grid, hour_s = FlagGrid(source := stream(None)), 3600
    for hour in (*range(10), *range(20, 100)):
        shares = np.broadcast_to(float(hour >= 50), (1000, 64))
        grid.add("stage", hour * hour_s, (hour + 1) * hour_s, reduced(shares, hour_s, source))
    grid.save(tmp_path)
    (grid := FlagGrid(source)).restore(tmp_path)
    shares = grid.shares()["stage"]
    assert TIME_BINS / 2 <= len(shares) <= TIME_BINS
    seen = [shares[int(hour * hour_s / grid.bin_s), 0] for hour in (0, 9.5, 15, 49.5, 50.5, 99.9)]
    assert seen == pytest.approx([0, 0, np.nan, 0, 1, 1], nan_ok=True)
