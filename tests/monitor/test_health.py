"""`/healthz` and `chirpline top`, on runs that are in trouble."""

import json
import signal
import subprocess

import pytest
from rich.console import Console

from chirpline import InputError
from chirpline.monitor.attach import attach
from chirpline.monitor.terminal import render
from listening import free_port
from toy_runs import COMMAND, read, run, searched, toy, troubled, wait_until
from watching import watched


def health(run, code, words):
    return wait_until(lambda: (reply := run.ask("/healthz"))[0] == code and words in reply[1])


def top(target):
    return subprocess.run([*COMMAND, "top", target], capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_healthz_fails_while_the_run_stalls_and_while_the_scheduler_is_stuck(tmp_path):
    with watched(tmp_path, troubled(tmp_path, "search", "hold", 500), runtime={"stall_s": 2.0}) as run:
        wait_until((tmp_path / "held").exists)
        assert health(run, 503, "Stalled")
        assert "chirpline_healthy 0.0" in run.ask("/metrics")[1]
        (tmp_path / "release").touch()
        assert health(run, 200, "Running")
        run.process.send_signal(signal.SIGSTOP)
        assert health(run, 503, "Stale")


def test_healthz_fails_for_a_lost_stage_though_another_method_carries_on(tmp_path):
    tables = troubled(tmp_path, "search", "kill", 500, times=100, every_block=True)
    with watched(
        tmp_path, tables, search={"methods": ["marks", "other"]}, runtime={"max_restarts": 0}
    ) as run:
        assert health(run, 503, "marks.search is failed")
        goal = searched(read(run.out, "status"), "other")
        run.wait_for(lambda status: searched(status, "other") > goal)
        assert run.ask("/healthz")[1].startswith("Stage lost")


@pytest.mark.slow
def test_top_names_the_stage_that_holds_a_method_back(tmp_path):
    tables = troubled(tmp_path, "search", "hold", 500)
    with watched(tmp_path, tables, search={"methods": ["marks", "other"]}, runtime={"buffer_s": 10.0}) as run:
        assert health(run, 200, "Dropping blocks. Some sky is not searched by marks.")
        wait_until(lambda: 'chirpline_stage_bottleneck{stage="marks.search"} 1' in run.ask("/metrics")[1])
        for target in (run.address, run.out):
            text = top(target)
            assert "Bottleneck: marks.search (busy" in text and "time to spare" not in text


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    return run(toy(runtime={"workers": 1}), tmp_path_factory.mktemp("ended") / "out").out_dir


def test_top_shows_a_finished_run_whole_in_80_columns_with_names_as_text(ended, tmp_path):
    status = read(ended, "status") | {"telescope": "[red]dish[/red]\x1b[2J"}
    (tmp_path / "status.json").write_text(json.dumps(status))
    console = Console(width=80, record=True)
    console.print(render(next(attach(str(tmp_path)))))
    text = console.export_text()
    assert "Ended: complete" in text and "[red]dish[/red] [2J" in text and "…" not in text
    assert all(f"\n{name} " in text for name in status["stages"])


@pytest.mark.parametrize(
    ("counters", "stalled", "words"),
    [
        ({"received": 900, "lost": 100}, False, "Losing packets 10% are missing"),
        ({"received": 999, "lost": 1}, False, "Running"),
        ({"received": 0}, True, "No valid packets arrive."),
        ({"received": 0, "malformed": 50}, True, "Packets arrive, but are malformed."),
    ],
)
def test_the_verdict_tells_what_is_wrong_with_the_packets(ended, tmp_path, counters, stalled, words):
    status = read(ended, "status") | {"state": "running", "live": True, "updated_unix_s": 2.0**33}
    status["health"] |= {"ok": not stalled, "stalled": stalled}
    status["stages"]["source"]["counters"] = {f"packets_{key}": count for key, count in counters.items()}
    (tmp_path / "status.json").write_text(json.dumps(status))
    assert words in "{title} {detail}".format(**next(attach(str(tmp_path)))["verdict"])


def test_the_verdict_names_a_disk_budget_that_is_spent(ended, tmp_path):
    status = read(ended, "status") | {"state": "running", "updated_unix_s": 2.0**33}
    status["stages"]["sink.csv"]["status"] = {"spent_budget": "refine.max_gb"}
    (tmp_path / "status.json").write_text(json.dumps(status))
    verdict = next(attach(str(tmp_path)))["verdict"]
    assert verdict["level"] == "warning" and "refine.max_gb" in verdict["detail"]


def test_top_refuses_what_is_no_run(tmp_path):
    for target, message in [
        (tmp_path, "has no status.json"),
        (tmp_path / "absent", "neither a folder nor an address"),
        (f"127.0.0.1:{free_port()}", "No run answers"),
    ]:
        with pytest.raises(InputError, match=message):
            next(attach(str(target)))
    for text in ("{", '{"version": 2}'):
        (tmp_path / "status.json").write_text(text)
        with pytest.raises(InputError, match="this version"):
            next(attach(str(tmp_path)))
